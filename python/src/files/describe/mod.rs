//! Describing each input, and uniting the descriptions.

mod description;
mod from_arrow;
mod from_parquet;
mod input;
mod note;
mod opened;
pub mod storage;
mod unite;

pub use description::Description;
pub use input::Input;
pub use opened::{NOTE_KEY, Opened};
