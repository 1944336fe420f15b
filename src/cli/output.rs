//! Results go to standard output, and all else to standard error.

use std::io::{self, Write};
use std::sync::{Mutex, PoisonError};
use std::time::{Duration, Instant};

use indicatif::{ProgressBar, ProgressStyle};
use serde::Serialize;

use super::colour;
use crate::api::{Failure, Reason};
use crate::format::text::{is_unprintable, printable};

#[derive(Clone, Copy, Default, clap::ValueEnum)]
enum Format {
    #[default]
    #[value(alias = "table")]
    Text,
    Json,
    Yaml,
}

#[derive(clap::Args)]
pub struct Output {
    /// The format of the result
    #[arg(
        short = 'o',
        long = "output",
        value_enum,
        default_value_t,
        ignore_case = true,
        value_name = "FORMAT"
    )]
    format: Format,
}

impl Output {
    /// Prints the value, or for people the lines that `text` makes of it.
    pub fn show(
        &self,
        value: &impl Serialize,
        text: impl FnOnce() -> Vec<String>,
    ) -> Result<(), Failure> {
        match self.format {
            Format::Text => print_lines(text()),
            Format::Json => print(&format!("{:#}", serde_json::json!(value))),
            Format::Yaml => print(yaml(&serde_json::json!(value))?.trim_end()),
        }
    }
}

pub fn yaml(value: &serde_json::Value) -> Result<String, Failure> {
    serde_saphyr::to_string(value)
        .map_err(|error| Reason::FileError.because(format!("cannot write YAML: {error}")))
}

/// A reader that has seen enough and closed the pipe is no failure.
pub fn print(text: &str) -> Result<(), Failure> {
    match writeln!(io::stdout().lock(), "{text}") {
        Err(error) if error.kind() != io::ErrorKind::BrokenPipe => {
            Err(Reason::FileError.because(format!("standard output: {error}")))
        }
        _ => Ok(()),
    }
}

/// Prints lines that may hold text from outside.
pub fn print_lines(lines: impl IntoIterator<Item = String>) -> Result<(), Failure> {
    let safe = |line: String| {
        if line.contains(|c| c != '\t' && is_unprintable(c)) {
            printable(&line, usize::MAX)
        } else {
            line
        }
    };
    lines
        .into_iter()
        .try_for_each(|line| print(&colour::for_stream(&io::stdout(), safe(line))))
}

pub fn say(text: &str) {
    let line = colour::for_stream(&io::stderr(), printable(text, usize::MAX));
    writeln!(io::stderr().lock(), "{line}").ok();
}

pub fn warn(text: &str) {
    say(&format!("warning: {text}"));
}

pub fn warn_all(warnings: &[String]) {
    for warning in warnings {
        warn(warning);
    }
}

/// Requests that run side by side often fail together, and get one line.
pub fn say_that_it_waits(failure: &Failure, wait: Duration) {
    static SAID_UNTIL: Mutex<Option<Instant>> = Mutex::new(None);
    let mut said_until = SAID_UNTIL.lock().unwrap_or_else(PoisonError::into_inner);
    let now = Instant::now();
    let ends_soon_after =
        |until: Instant| now < until && now + wait < until + Duration::from_secs(1);
    if said_until.is_some_and(ends_soon_after) {
        return;
    }
    *said_until = Some(now + wait);
    say(&format!(
        "waiting {:.1} s to try again: {}",
        wait.as_secs_f64(),
        failure.message
    ));
}

/// Lines up the cells of some rows.
pub fn columns<const N: usize>(rows: &[[String; N]]) -> Vec<String> {
    let widths: [usize; N] = std::array::from_fn(|column| {
        rows.iter()
            .map(|row| row[column].chars().count())
            .max()
            .unwrap_or(0)
    });
    let line = |row: &[String; N]| {
        row.iter()
            .zip(widths)
            .map(|(cell, width)| format!("{cell:width$}"))
            .collect::<Vec<_>>()
            .join("  ")
    };
    rows.iter().map(|row| line(row).trim_end().into()).collect()
}

/// The failure that stands for several, each of which has been reported: a refusal if there is one.
pub fn summarize(failures: &[Failure], of: usize, what: &str) -> Result<(), Failure> {
    let Some(worst) = failures
        .iter()
        .min_by_key(|failure| failure.reason.is_outage())
    else {
        return Ok(());
    };
    Err(worst
        .reason
        .because(format!("{} of {of} {what} failed", failures.len())))
}

/// A progress bar, which is drawn only on a terminal and goes when it is dropped.
pub fn progress() -> impl Fn(u64, Option<u64>) {
    let style =
        ProgressStyle::with_template("{wide_bar} {bytes}/{total_bytes} {bytes_per_sec} {eta}");
    let bar =
        ProgressBar::no_length().with_style(style.unwrap_or_else(|_| ProgressStyle::default_bar()));
    move |done, total| {
        if let Some(total) = total {
            bar.set_length(total);
        }
        bar.set_position(done);
    }
}
