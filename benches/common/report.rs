//! Markdown tables and SVG charts.

use std::error::Error;
use std::path::Path;

use plotters::prelude::*;

/// Prints the head of a table whose first column is a name and whose others are figures.
pub fn header(columns: &[&str]) {
    println!("\n| {} |\n|---|{}", columns.join(" | "), "--:|".repeat(columns.len() - 1));
}

/// One horizontal bar for each ratio, on a logarithmic axis that starts at 1.
pub fn bar_chart(path: &Path, title: &str, ratios: &[(String, f64)]) -> Result<(), Box<dyn Error>> {
    let area = SVGBackend::new(path, (720, 90 + 22 * ratios.len() as u32)).into_drawing_area();
    area.fill(&WHITE)?;
    let (least, most) = ratios.iter().fold((1.0_f64, 2.0_f64), |(least, most), (_, ratio)| {
        (least.min(*ratio), most.max(*ratio))
    });
    let last = ratios.len().saturating_sub(1);
    let mut chart = ChartBuilder::on(&area)
        .caption(title, ("sans-serif", 20))
        .margin(10)
        .x_label_area_size(30)
        .y_label_area_size(140)
        .build_cartesian_2d((least..most * 1.5).log_scale(), (0..last).into_segmented())?;
    let name = |row: &SegmentValue<usize>| match row {
        SegmentValue::CenterOf(row) => ratios[last - row].0.clone(),
        _ => String::new(),
    };
    chart
        .configure_mesh()
        .disable_mesh()
        .y_labels(ratios.len())
        .y_label_formatter(&name)
        .x_label_formatter(&|ratio| format!("{ratio}×"))
        .label_style(("sans-serif", 15))
        .draw()?;
    for (row, &(_, ratio)) in ratios.iter().rev().enumerate() {
        let end = if row == last { SegmentValue::Last } else { SegmentValue::Exact(row + 1) };
        let mut bar = Rectangle::new(
            [(1.0, SegmentValue::Exact(row)), (ratio, end)],
            RGBColor(44, 110, 170).filled(),
        );
        bar.set_margin(3, 3, 0, 0);
        chart.draw_series([bar])?;
        let label = Text::new(format!("{ratio:.1}×"), (5, -6), ("sans-serif", 15));
        chart.draw_series([
            EmptyElement::at((ratio.max(1.0), SegmentValue::CenterOf(row))) + label
        ])?;
    }
    Ok(area.present()?)
}
