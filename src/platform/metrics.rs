//! This process's Prometheus metrics. Label values never come from client input.

use std::time::Duration;

use prometheus::core::Collector;
use prometheus::{
    HistogramOpts, HistogramVec, IntCounterVec, IntGaugeVec, Opts, Registry, TextEncoder,
};

use crate::error::{Error, Result};

const DURATION_BUCKETS: [f64; 10] = [0.001, 0.005, 0.025, 0.1, 0.25, 1.0, 2.5, 10.0, 60.0, 300.0];

pub struct Metrics {
    registry: Registry,
    requests: IntCounterVec,
    durations: HistogramVec,
    pub connections: IntGaugeVec,
    pub shed: IntCounterVec,
    pub failing: IntGaugeVec,
    pub stored: IntGaugeVec,
    pub jobs: IntGaugeVec,
    pub lateness: IntGaugeVec,
    pub problems: IntGaugeVec,
    pub disk: IntGaugeVec,
    pub certificate_expiry: IntGaugeVec,
}

impl Metrics {
    pub fn new() -> Result<Self> {
        Self::declare().map_err(Error::internal)
    }

    fn declare() -> prometheus::Result<Self> {
        let registry = Registry::new_custom(Some("purser".into()), None)?;
        let counter = |name, help, labels: &[_]| {
            register(&registry, IntCounterVec::new(Opts::new(name, help), labels)?)
        };
        let gauge = |name, help, labels: &[_]| {
            register(&registry, IntGaugeVec::new(Opts::new(name, help), labels)?)
        };
        let durations =
            HistogramOpts::new("http_request_duration_seconds", "Time until the response started.");
        gauge("build_info", "The running version.", &["version"])?
            .with_label_values(&[env!("CARGO_PKG_VERSION")])
            .set(1);
        Ok(Self {
            requests: counter(
                "http_requests_total",
                "Requests answered.",
                &["listener", "method", "route", "status"],
            )?,
            durations: register(
                &registry,
                HistogramVec::new(
                    durations.buckets(DURATION_BUCKETS.into()),
                    &["listener", "method", "route"],
                )?,
            )?,
            connections: gauge("http_connections", "Connections that are open.", &["listener"])?,
            shed: counter(
                "http_shed_total",
                "Requests refused and connections closed because a limit was reached.",
                &["listener", "limit"],
            )?,
            failing: gauge(
                "background_failing",
                "Whether the last run of a background task failed.",
                &["chore"],
            )?,
            stored: gauge("stored", "Totals of stored data, as of the last count.", &["measure"])?,
            jobs: gauge("jobs", "Background jobs in the store.", &["state"])?,
            lateness: gauge(
                "lateness_seconds",
                "How long the oldest due work has waited.",
                &["work"],
            )?,
            problems: gauge("problem", "Whether this node has a problem of this kind.", &["kind"])?,
            disk: gauge(
                "disk_bytes",
                "Free space, and the reserve that pushes cannot use.",
                &["disk", "measure"],
            )?,
            certificate_expiry: gauge(
                "certificate_expiry_timestamp_seconds",
                "When the listener's TLS certificate expires.",
                &["listener"],
            )?,
            registry,
        })
    }

    pub fn count_request(
        &self,
        [listener, method, route]: [&str; 3],
        status: &str,
        took: Duration,
    ) {
        self.requests.with_label_values(&[listener, method, route, status]).inc();
        self.durations.with_label_values(&[listener, method, route]).observe(took.as_secs_f64());
    }

    /// Renders all metrics in the Prometheus text format.
    pub fn render(&self) -> Result<String> {
        TextEncoder::new().encode_to_string(&self.registry.gather()).map_err(Error::internal)
    }
}

fn register<C: Collector + Clone + 'static>(
    registry: &Registry,
    metric: C,
) -> prometheus::Result<C> {
    registry.register(Box::new(metric.clone())).map(|()| metric)
}
