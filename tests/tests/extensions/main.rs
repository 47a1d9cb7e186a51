//! Time series and Bloom filters.

mod bloom;
mod lifecycle;
mod time_series;
