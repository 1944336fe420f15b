//! Counts of what this process fetched. The controller exports them.

use std::sync::LazyLock;

use prometheus_client::metrics::counter::Counter;
use prometheus_client::metrics::family::Family;
use prometheus_client::metrics::histogram::{Histogram, exponential_buckets};

pub type ByResult = Family<[(&'static str, &'static str); 1], Counter>;

pub static REQUESTS: LazyLock<ByResult> = LazyLock::new(Family::default);
pub static REQUEST_SECONDS: LazyLock<Histogram> =
    LazyLock::new(|| Histogram::new(exponential_buckets(0.005, 3.0, 9)));
pub static CACHE_LOOKUPS: LazyLock<ByResult> = LazyLock::new(Family::default);

pub fn count(family: &ByResult, result: &'static str) {
    family.get_or_create(&[("result", result)]).inc();
}
