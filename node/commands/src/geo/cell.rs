//! Geohashes: a point's score is the number of its cell in a grid, with the bits of row and column interleaved.

use std::ops::{Range, RangeInclusive};

use super::shape::Point;

const BITS: u32 = 26;
const CELLS: f64 = (1 << BITS) as f64;

/// One axis of the grid, which runs from `-limit` to `limit` degrees.
#[derive(Clone, Copy)]
pub(super) struct Axis {
    pub limit: f64,
}

pub(super) const LONGITUDE: Axis = Axis { limit: 180.0 };
/// Where the Web Mercator square ends.
pub(super) const LATITUDE: Axis = Axis { limit: 85.05112878 };

impl Axis {
    /// The limit itself has a cell of its own, one past the last.
    fn cell(self, degrees: f64) -> u32 {
        ((degrees.clamp(-self.limit, self.limit) + self.limit) / (2.0 * self.limit) * CELLS) as u32
    }

    fn middle(self, cell: u32) -> f64 {
        let edge = |cell: f64| -self.limit + cell / CELLS * (2.0 * self.limit);
        ((edge(cell.into()) + edge(f64::from(cell) + 1.0)) / 2.0).clamp(-self.limit, self.limit)
    }
}

/// Masks for groups of 32, 16, ... 1 bits that alternate with as many zeros.
const MASKS: [u64; 6] = [
    0x0000_0000_ffff_ffff,
    0x0000_ffff_0000_ffff,
    0x00ff_00ff_00ff_00ff,
    0x0f0f_0f0f_0f0f_0f0f,
    0x3333_3333_3333_3333,
    0x5555_5555_5555_5555,
];

fn interleave(column: u32, row: u32) -> u64 {
    let spread =
        |bits: u32| (1..6).fold(u64::from(bits), |bits, step| (bits | bits << (32 >> step)) & MASKS[step]);
    spread(column) << 1 | spread(row)
}

fn even_bits(bits: u64) -> u32 {
    (1..6).rev().fold(bits & MASKS[5], |bits, step| (bits | bits >> (32 >> step)) & MASKS[step - 1]) as u32
}

pub(super) fn encode(point: Point) -> f64 {
    interleave(LONGITUDE.cell(point.longitude), LATITUDE.cell(point.latitude)) as f64
}

pub(super) fn decode(score: f64) -> Point {
    let bits = if score < 0.0 { score as i64 as u64 } else { score as u64 };
    Point { longitude: LONGITUDE.middle(even_bits(bits >> 1)), latitude: LATITUDE.middle(even_bits(bits)) }
}

/// The standard text form, whose grid reaches the poles. The bits run out before its last character.
pub(super) fn text(point: Point) -> [u8; 11] {
    const ALPHABET: &[u8; 32] = b"0123456789bcdefghjkmnpqrstuvwxyz";
    let bits = interleave(LONGITUDE.cell(point.longitude), Axis { limit: 90.0 }.cell(point.latitude));
    std::array::from_fn(
        |index| if index < 10 { ALPHABET[(bits >> (47 - 5 * index)) as usize & 31] } else { b'0' },
    )
}

/// Disjoint ascending ranges of scores that hold every point in a box. It may cross the date line.
pub(super) fn cover(longitudes: RangeInclusive<f64>, latitudes: RangeInclusive<f64>) -> Vec<Range<u64>> {
    /// More cells fit the box more tightly, and cost a search each.
    const CELLS_ACROSS: u32 = 4;
    let (west, east) = longitudes.into_inner();
    let (south, north) = (LATITUDE.cell(*latitudes.start()), LATITUDE.cell(*latitudes.end()));
    let columns: Vec<_> = [-360.0, 0.0, 360.0]
        .into_iter()
        .filter(|turn| west + turn <= LONGITUDE.limit && east + turn >= -LONGITUDE.limit)
        .map(|turn| (LONGITUDE.cell(west + turn), LONGITUDE.cell(east + turn)))
        .collect();
    let widest = columns.iter().map(|(first, last)| last - first).fold(north - south, u32::max);
    let shift = u32::BITS - (widest / CELLS_ACROSS).leading_zeros();

    let mut cells = Vec::new();
    for column in columns.into_iter().flat_map(|(first, last)| first >> shift..=last >> shift) {
        cells.extend((south >> shift..=north >> shift).map(|row| interleave(column, row)));
    }
    cells.sort_unstable();
    cells.dedup();
    let runs = cells.chunk_by(|cell, next| cell + 1 == *next);
    runs.map(|run| run[0] << (2 * shift)..(run[run.len() - 1] + 1) << (2 * shift)).collect()
}
