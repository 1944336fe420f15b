//! Colour for a terminal. It is added after text from outside has been made safe, and only to our own
//! words.

use anstream::stream::RawStream;
use anstream::{AutoStream, ColorChoice};
use anstyle::{AnsiColor, Style};

const BAD: Style = AnsiColor::Red.on_default().bold();
const DOUBTFUL: Style = AnsiColor::Yellow.on_default().bold();
const GOOD: Style = AnsiColor::Green.on_default();
const HEADING: Style = Style::new().bold();

/// How a line starts.
const LABELS: [(&str, Style); 5] = [
    ("error:", BAD),
    ("warning:", DOUBTFUL),
    ("Verified:", GOOD),
    ("In the way:", DOUBTFUL),
    ("Next:", HEADING),
];

/// The line as it is, unless the stream is a terminal and `NO_COLOR` is not set.
pub fn for_stream(stream: &impl RawStream, line: String) -> String {
    if AutoStream::choice(stream) == ColorChoice::Never {
        return line;
    }
    for (label, style) in LABELS {
        if let Some(rest) = line.strip_prefix(label) {
            return format!("{style}{label}{style:#}{rest}");
        }
    }
    if line.starts_with("NAME  ") {
        return format!("{HEADING}{line}{HEADING:#}");
    }
    let words: Vec<_> = line.split(' ').map(paint_a_cell).collect();
    words.join(" ")
}

fn paint_a_cell(word: &str) -> String {
    match word {
        "True" => format!("{GOOD}{word}{GOOD:#}"),
        "False" => format!("{BAD}{word}{BAD:#}"),
        _ => word.into(),
    }
}
