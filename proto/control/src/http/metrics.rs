//! The figures of one scrape. Servers keep their own counters, and copy them here when asked.

use std::fmt;

use prometheus_client::collector::Collector;
use prometheus_client::encoding::{DescriptorEncoder, EncodeMetric, MetricEncoder, text};
use prometheus_client::metrics::MetricType;
use prometheus_client::metrics::counter::ConstCounter;
use prometheus_client::metrics::gauge::ConstGauge;
use prometheus_client::registry::Registry;

pub(super) const CONTENT_TYPE: &str = "application/openmetrics-text; version=1.0.0; charset=utf-8";

#[derive(Debug, Clone, Copy)]
pub enum Kind {
    /// Its name is given without `_total`.
    Counter,
    Gauge,
}

/// Names are given without the `picket_` that they all start with.
#[derive(Debug, Default)]
pub struct Metrics(Vec<Family>);

#[derive(Debug)]
pub struct Family {
    kind: Kind,
    name: &'static str,
    help: &'static str,
    samples: Vec<(Vec<(&'static str, String)>, f64)>,
}

impl Metrics {
    /// The family of this name, added if it is new.
    pub fn family(&mut self, kind: Kind, name: &'static str, help: &'static str) -> &mut Family {
        let index = self.0.iter().position(|family| family.name == name).unwrap_or_else(|| {
            self.0.push(Family { kind, name, help, samples: Vec::new() });
            self.0.len() - 1
        });
        &mut self.0[index]
    }

    pub fn gauge(&mut self, name: &'static str, help: &'static str, value: impl Into<f64>) {
        self.family(Kind::Gauge, name, help).add(&[], value.into());
    }

    pub(super) fn into_text(self) -> Result<String, fmt::Error> {
        let (mut registry, mut output) = (Registry::with_prefix("picket"), String::new());
        registry.register_collector(Box::new(self));
        text::encode(&mut output, &registry).map(|()| output)
    }
}

impl Family {
    pub fn add(&mut self, labels: &[(&'static str, &str)], value: f64) {
        // The encoder writes label values as they are.
        let escape = |text: &str| text.replace('\\', r"\\").replace('"', "\\\"").replace('\n', r"\n");
        self.samples.push((labels.iter().map(|&(name, text)| (name, escape(text))).collect(), value));
    }
}

impl Kind {
    fn encode(self, value: f64, encoder: MetricEncoder<'_>) -> fmt::Result {
        match self {
            Self::Counter => ConstCounter::new(value).encode(encoder),
            Self::Gauge => ConstGauge::new(value).encode(encoder),
        }
    }
}

impl Collector for Metrics {
    fn encode(&self, mut encoder: DescriptorEncoder<'_>) -> fmt::Result {
        for family in &self.0 {
            let metric_type = match family.kind {
                Kind::Counter => MetricType::Counter,
                Kind::Gauge => MetricType::Gauge,
            };
            let mut encoder = encoder.encode_descriptor(family.name, family.help, None, metric_type)?;
            if let [(labels, value)] = &family.samples[..]
                && labels.is_empty()
            {
                family.kind.encode(*value, encoder)?;
                continue;
            }
            for (labels, value) in &family.samples {
                family.kind.encode(*value, encoder.encode_family(labels)?)?;
            }
        }
        Ok(())
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn samples_are_grouped_and_labels_stay_text() {
        let mut metrics = Metrics::default();
        metrics.family(Kind::Counter, "errors", "Errors.").add(&[("code", "a\"}\n\\")], 2.0);
        metrics.gauge("up", "Up.", 1);
        metrics.family(Kind::Counter, "errors", "Errors.").add(&[("code", "b")], 0.5);
        let text = metrics.into_text().unwrap();
        let samples: Vec<_> = text.lines().filter(|line| !line.starts_with('#')).collect();
        let errors = [r#"picket_errors_total{code="a\"}\n\\"} 2.0"#, r#"picket_errors_total{code="b"} 0.5"#];
        assert_eq!(samples, [errors[0], errors[1], "picket_up 1.0"]);
    }
}
