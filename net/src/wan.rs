//! The distances between regions, for emulating them on one machine.
//!
//! `regions.csv` holds median round trips between AWS regions in milliseconds, measured by cloudping.co in July 2025,
//! as published in the commonware repository. Its diagonal, 1 ms between the zones of a region, is our own assumption.

use std::time::Duration;

const TABLE: &str = include_str!("../regions.csv");

#[derive(Clone, Debug, thiserror::Error, PartialEq, Eq)]
#[error("wide-area emulation has no distances for region {0:?}; it knows {known}", known = regions().join(", "))]
pub struct UnknownRegion(String);

pub fn regions() -> Vec<&'static str> {
    TABLE.lines().next().unwrap_or_default().split(',').skip(1).collect()
}

pub fn check_region(region: &str) -> Result<(), UnknownRegion> {
    index(region).map(drop)
}

pub fn round_trip(from: &str, to: &str) -> Result<Duration, UnknownRegion> {
    let (row, column) = (index(from)? + 1, index(to)? + 1);
    let ms = TABLE.lines().nth(row).and_then(|line| line.split(',').nth(column)?.parse::<f64>().ok());
    Ok(Duration::from_micros((ms.expect("the table is square") * 1000.0).round() as u64))
}

fn index(region: &str) -> Result<usize, UnknownRegion> {
    regions().iter().position(|known| *known == region).ok_or_else(|| UnknownRegion(region.into()))
}
