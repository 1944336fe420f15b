//! Version lists: what a stream offers, and the newest of it that verifies. The lists themselves are unsigned.

use std::collections::BTreeSet;

use futures::future::{try_join, try_join_all};
use semver::Version;

use super::request::Request;
use super::{Pipeline, Resolution};
use crate::api::{Available, Failure, Reason};
use crate::image::name::{ImageName, Stream};
use crate::image::versions::{self, Range};
use crate::image::{DocumentError, layout, limits};

const MOST_MAJORS: u64 = 8;
const MOST_MINORS: usize = 256;
const MOST_TRIED: usize = 64;

/// What one check found.
#[derive(Debug, Clone)]
pub struct Candidates {
    pub newest: Resolution,
    /// While a minimum age may hold `newest` back: the others that verify, down to the present one, newest first.
    pub older: Vec<Resolution>,
    pub passed_over: Vec<(Version, Failure)>,
    /// Why there is nothing to use while the newer versions wait.
    pub shortfall: Option<Failure>,
}

impl Candidates {
    pub(super) fn of(newest: Resolution) -> Self {
        Self { newest, older: Vec::new(), passed_over: Vec::new(), shortfall: None }
    }
}

impl Pipeline<'_> {
    async fn list<T>(
        self,
        path: String,
        parse: impl FnOnce(&[u8]) -> Result<T, DocumentError>,
    ) -> Result<Option<T>, Failure> {
        let found = self.source.get(&path, limits::DOCUMENT_BYTES, self.freshness).await?.found();
        Ok(found.map(|bytes| parse(&bytes)).transpose().map_err(|error| error.within(path))?)
    }

    async fn minor(self, stream: &Stream, (major, minor): (u64, u64)) -> Result<Vec<Version>, Failure> {
        let listed =
            self.list(layout::minor_list(stream, major, minor), |bytes| versions::parse_list(bytes, stream)).await?;
        Ok(listed.into_iter().flatten().filter(|version| (version.major, version.minor) == (major, minor)).collect())
    }

    /// The listed versions of every minor that the range touches, ascending. They are not yet held against the range.
    pub async fn versions(self, stream: &Stream, range: &Range) -> Result<Vec<Version>, Failure> {
        let latest = self.list(layout::latest(stream), |bytes| versions::parse_latest(bytes, stream)).await?;
        let bases: Vec<_> =
            range.bases().chain(latest.iter().map(|latest| (latest.major, Some(latest.minor)))).collect();
        // Constellation's images began at v2, so that major is worth asking for even when nothing points to it.
        let top = bases.iter().map(|(major, _)| *major).max().unwrap_or(2).max(2);
        let majors: BTreeSet<_> =
            (top.saturating_sub(MOST_MAJORS)..=top).chain(bases.iter().map(|(major, _)| *major)).collect();
        let major_list =
            |major| self.list(layout::major_list(stream, major), |bytes| versions::parse_list(bytes, stream));
        let listed =
            try_join_all(majors.into_iter().filter(|major| range.touches(*major, None)).map(major_list)).await?;

        let minors: BTreeSet<_> = (listed.into_iter().flatten().flatten().map(|minor| (minor.major, minor.minor)))
            .chain(bases.into_iter().filter_map(|(major, minor)| Some((major, minor?))))
            .filter(|(major, minor)| range.touches(*major, Some(*minor)))
            .collect();
        if minors.len() > MOST_MINORS {
            return Err(
                Reason::LimitExceeded.because(format!("{stream} lists more than {MOST_MINORS} minors in range"))
            );
        }
        let listed = try_join_all(minors.into_iter().map(|minor| self.minor(stream, minor))).await?;
        let all: BTreeSet<_> = listed.into_iter().flatten().chain(latest).collect();
        if all.is_empty() {
            return Err(
                Reason::ImageNotFound.because(format!("the repository lists no versions of {stream} in range {range}"))
            );
        }
        Ok(all.into_iter().collect())
    }

    /// The upgrades that the lists offer from a pinned image.
    pub async fn available(self, name: &ImageName) -> Result<Option<Available>, Failure> {
        let (stream, Version { major, minor, .. }) = (&name.stream, name.version.clone());
        let (own, next) =
            try_join(self.minor(stream, (major, minor)), self.minor(stream, (major, minor.saturating_add(1)))).await?;
        let newest = |versions: Vec<Version>| {
            let newer =
                versions.into_iter().filter(|version| *version > name.version && Range::any().admits(stream, version));
            newer.max().map(|version| format!("v{version}"))
        };
        Ok(Some(Available { patch: newest(own), minor: newest(next) })
            .filter(|available| *available != Available::default()))
    }

    pub(super) async fn tracked(
        self,
        stream: &Stream,
        range: &Range,
        request: &Request,
    ) -> Result<Candidates, Failure> {
        let (floor, present) = (request.floor.as_ref(), request.present());
        let listed = self.versions(stream, range).await?;
        let (above, mut below): (Vec<_>, Vec<_>) = listed
            .iter()
            .rev()
            .filter(|version| range.admits(stream, version))
            .partition(|version| Some(*version) > present);
        below.retain(|version| floor.is_none() && Some(*version) != present);
        // The present one is tried even if the lists have lost it: they are unsigned, and it did verify once.
        let candidates: Vec<_> =
            above.into_iter().take(MOST_TRIED).chain(present).chain(below.into_iter().take(MOST_TRIED)).collect();

        let (mut verified, mut passed_over, mut settled) = (Vec::new(), Vec::new(), false);
        for version in candidates {
            match self.named(&stream.image(version.clone()), request).await {
                Ok(resolution) => {
                    verified.push(resolution);
                    settled = request.minimum_age.is_zero() || present.is_none_or(|present| version <= present);
                }
                // An outage says nothing of a version, so it must not make an older one look like the newest.
                Err(failure) if failure.reason.is_passing() => return Err(failure),
                Err(failure) => passed_over.push((version.clone(), failure)),
            }
            if settled {
                break;
            }
        }
        if verified.is_empty() {
            let telling = if floor.is_some() { passed_over.pop() } else { passed_over.into_iter().next() };
            return Err(match telling {
                Some((version, failure)) => {
                    failure.within(format!("no version in range {range} can be used; v{version}"))
                }
                None => Reason::ImageNotFound.because(format!("{stream} has no version in range {range}")),
            });
        }
        let shortfall =
            passed_over.iter().find(|(version, _)| !settled && Some(version) == present).map(|(version, failure)| {
                failure
                    .clone()
                    .within(format!("newer versions wait for their minimum age, and v{version} cannot be used"))
            });
        Ok(Candidates { newest: verified.remove(0), older: verified, passed_over, shortfall })
    }
}
