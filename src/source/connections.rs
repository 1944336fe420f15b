//! Decides how many connections a download uses.
//!
//! More than one helps only while the download waits for the server. If the disk or the unpacking
//! holds it back, ranges only add requests, and a registry may check a password for each of them.

use std::time::Duration;

/// With the size of a range, this bounds the memory that is used.
const MOST_AT_ONCE: usize = 5;
/// About all that a link of 1 Gbit/s carries.
const FAST_BYTES_A_SECOND: u32 = 128 << 20;
/// So that one lost packet early on, which TCP sends again after 200 ms, is not taken for a slow
/// connection.
const GRACE_PERIOD: Duration = Duration::from_millis(250);

pub struct Connections {
    /// How long a fast connection would have taken for the bytes so far.
    allowed: Duration,
    waited: Duration,
    /// It stays set, since the first bytes of a later request may come in a burst.
    one_is_too_slow: bool,
    most: usize,
}

impl Connections {
    pub fn new() -> Self {
        Self {
            allowed: Duration::ZERO,
            waited: Duration::ZERO,
            one_is_too_slow: false,
            most: MOST_AT_ONCE,
        }
    }

    pub fn wanted(&self) -> usize {
        if self.one_is_too_slow { self.most } else { 1 }
    }

    /// Notes how long the download waited for these bytes from a single connection.
    pub fn record(&mut self, bytes: usize, waited: Duration) {
        self.allowed += Duration::from_secs(bytes as u64) / FAST_BYTES_A_SECOND;
        self.waited += waited;
        if self.waited > self.allowed + GRACE_PERIOD {
            self.one_is_too_slow = true;
        }
    }

    /// For a server that did not send so many ranges at once.
    pub fn halve(&mut self) {
        self.most = (self.most / 2).max(1);
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    /// Each stretch is so many MiB, and the milliseconds that were waited for each of them.
    fn after(stretches: &[(usize, u64)]) -> Connections {
        let mut connections = Connections::new();
        for &(mebibytes, wait) in stretches {
            for _ in 0..mebibytes {
                connections.record(1 << 20, Duration::from_millis(wait));
            }
        }
        connections
    }

    #[test]
    fn only_a_connection_that_is_waited_for_gets_company() {
        for (case, stretches, expected) in [
            ("just started", vec![], 1),
            ("143 MiB/s", vec![(5000, 7)], 1),
            ("fast after a short pause", vec![(1, 210), (1000, 1)], 1),
            ("one pause late on", vec![(500, 1), (1, 2000)], 1),
            ("16 MiB/s", vec![(5, 62)], 5),
            ("100 MiB/s", vec![(150, 10)], 5),
            ("limited after a burst", vec![(300, 1), (50, 62)], 5),
            ("a burst after a slow start", vec![(5, 62), (1000, 1)], 5),
        ] {
            assert_eq!(after(&stretches).wanted(), expected, "{case}");
        }
    }

    #[test]
    fn each_declined_range_halves_the_connections_down_to_one() {
        let mut connections = after(&[(5, 62)]);
        for expected in [2, 1, 1] {
            connections.halve();
            assert_eq!(connections.wanted(), expected);
        }
    }
}
