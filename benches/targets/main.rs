//! `make bench`: every figure of docs/performance.md, on the release build. Arguments name the
//! parts to run.
#![allow(
    clippy::unwrap_used,
    clippy::cast_precision_loss,
    reason = "a benchmark fails by panicking, and counts are small"
)]

mod cluster;
mod commands;
mod fleet;
mod history;
mod measure;
mod operator;
mod pools;
mod pull;
mod ranges;

use std::time::Instant;

use nodeimage_testkit::{Run, Scratch, package};

const MIB: f64 = 1024.0 * 1024.0;

fn main() {
    let parts: [(&str, fn()); 16] = [
        ("fleet", fleet::start_to_ready),
        ("revoke", fleet::restart_and_revoke),
        ("nodes", operator::nodes),
        ("latency", operator::latency),
        ("failover", operator::failover),
        ("churn", operator::churn),
        ("pools", pools::many_machines),
        ("verifier", pools::revocation),
        ("resolve", commands::resolve),
        ("verify", commands::verify),
        ("scaling", commands::scaling),
        ("history", history::growth),
        ("pull", pull::large_disk),
        ("ranges", ranges::limited_connections),
        ("measure", measure::large_disk),
        ("size", commands::size),
    ];
    let only: Vec<_> = std::env::args()
        .skip(1)
        .filter(|arg| !arg.starts_with('-'))
        .collect();
    assert!(
        only.iter()
            .all(|name| parts.iter().any(|(own, _)| own == name)),
        "the parts are {:?}",
        parts.map(|own| own.0)
    );
    for (_, part) in parts
        .iter()
        .filter(|(name, _)| only.is_empty() || only.iter().any(|own| own == name))
    {
        part();
    }
}

/// Prints a figure beside the most that it may be.
fn report(what: &str, figure: f64, most: f64, detail: &str) {
    let verdict = if figure <= most { "met" } else { "MISSED" };
    println!("{what:<58} {figure:>8.2}  at most {most:<5} {verdict:<6}  {detail}");
}

fn seconds(work: impl FnOnce()) -> f64 {
    let started = Instant::now();
    work();
    started.elapsed().as_secs_f64()
}

fn median(figures: impl IntoIterator<Item = f64>) -> f64 {
    let mut figures = Vec::from_iter(figures);
    figures.sort_by(f64::total_cmp);
    figures[figures.len() / 2]
}

/// Runs two measurements in turn, so that both meet the same noise, and returns their medians.
fn alternate(
    rounds: usize,
    mut first: impl FnMut() -> f64,
    mut second: impl FnMut() -> f64,
) -> (f64, f64) {
    let (firsts, seconds): (Vec<_>, Vec<_>) = (0..rounds).map(|_| (first(), second())).unzip();
    (median(firsts), median(seconds))
}

/// The command, under a wrapper that notes its peak memory among the files.
fn with_peak_memory(command: Run, files: &Scratch) -> Run {
    command.under(package("time", "time").args(["-f%M", "-o", &files.path("memory")]))
}

/// In MiB, once that command has ended.
fn peak_memory(files: &Scratch) -> f64 {
    let kib = String::from_utf8(files.read("memory")).unwrap();
    kib.trim().parse::<f64>().unwrap() / 1024.0
}
