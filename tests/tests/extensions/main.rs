//! Time series and Bloom filters.

mod bloom;
mod lifecycle;
mod proxy;
mod time_series;
