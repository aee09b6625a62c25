//! Names the layers that the features turn on, whichever version of Arrow or DataFusion they choose.

fn main() {
    let on = |feature: &str| std::env::var_os(format!("CARGO_FEATURE_{feature}")).is_some();
    // The older version wins, so that a program written for it builds whatever else is asked for.
    let newer = !on("ARROW");
    let layers = [
        ("arrow", on("ARROW") || on("ARROW_60")),
        ("operator", on("DATAFUSION") || newer && on("DATAFUSION_56")),
        ("codec", on("PROTO") || newer && on("DATAFUSION_56")),
    ];
    for (layer, enabled) in layers {
        println!("cargo::rustc-check-cfg=cfg({layer})");
        if enabled {
            println!("cargo::rustc-cfg={layer}");
        }
    }
    println!("cargo::rerun-if-changed=build.rs");
}
