//! Points and areas on a spherical Earth.

use std::f64::consts::{FRAC_PI_2, PI};
use std::ops::Range;

use super::cell::{self, LATITUDE, LONGITUDE};
use crate::{Error, Rest};

const EARTH_RADIUS_METERS: f64 = 6_372_797.560_856;

/// In degrees.
#[derive(Clone, Copy, Debug, Default)]
pub(super) struct Point {
    pub longitude: f64,
    pub latitude: f64,
}

impl Point {
    pub fn parse(rest: &mut Rest<'_>) -> Result<Self, Error> {
        let (longitude, latitude) = (rest.float()?, rest.float()?);
        if longitude.abs() > LONGITUDE.limit || latitude.abs() > LATITUDE.limit {
            return Err(format!("ERR invalid longitude,latitude pair {longitude:.6},{latitude:.6}").into());
        }
        Ok(Self { longitude, latitude })
    }

    /// By the haversine formula.
    pub fn meters_to(self, other: Self) -> f64 {
        let (from, to) = (self.latitude.to_radians(), other.latitude.to_radians());
        let across = ((other.longitude.to_radians() - self.longitude.to_radians()) / 2.0).sin();
        if across == 0.0 {
            return EARTH_RADIUS_METERS * (to - from).abs();
        }
        let along = ((to - from) / 2.0).sin();
        let haversine = along * along + from.cos() * to.cos() * across * across;
        2.0 * EARTH_RADIUS_METERS * haversine.min(1.0).sqrt().asin()
    }

    /// The point under the mean of `points` in space.
    pub fn centroid(points: &[Self]) -> Self {
        let [x, y, z] = points.iter().fold([0.0; 3], |[x, y, z], point| {
            let (longitude, latitude) = (point.longitude.to_radians(), point.latitude.to_radians());
            [x + latitude.cos() * longitude.cos(), y + latitude.cos() * longitude.sin(), z + latitude.sin()]
        });
        Self { longitude: y.atan2(x).to_degrees(), latitude: z.atan2(x.hypot(y)).to_degrees() }
    }
}

/// Lengths are in meters.
#[derive(Clone, Debug)]
pub(super) enum Shape {
    Circle {
        radius: f64,
    },
    Box {
        width: f64,
        height: f64,
    },
    /// Its edges are straight on a map with evenly spaced degrees.
    Polygon(Vec<Point>),
}

impl Shape {
    /// How far `point` is from `center`, if it is inside.
    pub fn distance_within(&self, center: Point, point: Point) -> Option<f64> {
        let is_inside = match self {
            Self::Circle { radius } => {
                return Some(center.meters_to(point)).filter(|meters| meters <= radius);
            }
            Self::Box { width, height } => {
                let corner = Point { longitude: center.longitude, latitude: point.latitude };
                corner.meters_to(center) <= height / 2.0 && point.meters_to(corner) <= width / 2.0
            }
            Self::Polygon(vertices) => {
                let edges = vertices.iter().zip(vertices.iter().cycle().skip(1));
                let crossed_going_east = edges.filter(|(a, b)| {
                    let part = (point.latitude - a.latitude) / (b.latitude - a.latitude);
                    (a.latitude > point.latitude) != (b.latitude > point.latitude)
                        && point.longitude < a.longitude + part * (b.longitude - a.longitude)
                });
                crossed_going_east.count() % 2 == 1
            }
        };
        is_inside.then(|| center.meters_to(point))
    }

    /// Ranges of scores that hold every point inside, and some more.
    pub fn cover(&self, center: Point) -> Vec<Range<u64>> {
        /// In degrees: room for rounding.
        const MARGIN: f64 = 1e-5;
        // Half the extent of the shape, as angles. A sine of 1 or more means that it surrounds a pole.
        let angle_of = |sine: f64| if (0.0..1.0).contains(&sine) { sine.asin() } else { PI };
        let latitude = center.latitude.to_radians().abs();
        let (across, along) = match self {
            Self::Circle { radius } => {
                let along = radius / EARTH_RADIUS_METERS;
                (angle_of(along.min(FRAC_PI_2).sin() / latitude.cos()), along)
            }
            Self::Box { width, height } => {
                let along = height / 2.0 / EARTH_RADIUS_METERS;
                let narrowest = (latitude + along).min(LATITUDE.limit.to_radians()).cos();
                (2.0 * angle_of((width / 4.0 / EARTH_RADIUS_METERS).min(FRAC_PI_2).sin() / narrowest), along)
            }
            Self::Polygon(vertices) => {
                let extent = |degrees: fn(&Point) -> f64| {
                    let all = vertices.iter().map(degrees);
                    all.clone().fold(f64::MAX, f64::min) - MARGIN..=all.fold(f64::MIN, f64::max) + MARGIN
                };
                return cell::cover(extent(|point| point.longitude), extent(|point| point.latitude));
            }
        };
        let around = |middle: f64, half: f64| {
            middle - half.to_degrees() - MARGIN..=middle + half.to_degrees() + MARGIN
        };
        cell::cover(around(center.longitude, across), around(center.latitude, along))
    }
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;

    use super::*;

    fn point() -> impl Strategy<Value = Point> {
        (-180.0..=180.0, -85.05..=85.05).prop_map(|(longitude, latitude)| Point { longitude, latitude })
    }

    proptest! {
        #[test]
        fn a_score_decodes_to_within_a_meter(point in point()) {
            prop_assert!(cell::decode(cell::encode(point)).meters_to(point) < 1.0);
        }

        #[test]
        fn the_cover_holds_a_point_on_the_edge(center in point(), far in point(), nearness in 0..24) {
            let between = |from: f64, to: f64| from + (to - from) / f64::from(1 << nearness);
            let score = cell::encode(Point {
                longitude: between(center.longitude, far.longitude),
                latitude: between(center.latitude, far.latitude),
            });
            let point = cell::decode(score);
            let corner = Point { longitude: center.longitude, latitude: point.latitude };
            for shape in [
                Shape::Circle { radius: center.meters_to(point) },
                Shape::Box { width: 2.0 * point.meters_to(corner), height: 2.0 * corner.meters_to(center) },
            ] {
                prop_assert!(shape.distance_within(center, point).is_some());
                prop_assert!(shape.cover(center).iter().any(|range| range.contains(&(score as u64))), "{shape:?}");
            }
        }
    }
}
