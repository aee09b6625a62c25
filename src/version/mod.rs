//! All that differs between the versions of DataFusion. Each module has the same items.

#[cfg(feature = "datafusion")]
mod on_55;
#[cfg(not(feature = "datafusion"))]
mod on_56;

#[cfg(feature = "datafusion")]
pub(crate) use on_55::*;
#[cfg(not(feature = "datafusion"))]
pub(crate) use on_56::*;
