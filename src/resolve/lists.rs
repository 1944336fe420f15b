//! Version lists: what a stream offers. The lists themselves are unsigned.

use std::collections::BTreeSet;

use futures::future::{try_join, try_join_all};
use semver::Version;

use super::Pipeline;
use crate::api::{Available, Failure, Reason};
use crate::format::{DocumentError, limits};
use crate::image::layout;
use crate::image::name::{ImageName, Stream};
use crate::image::versions::{self, Range};

const MOST_MINORS: usize = 256;

impl Pipeline<'_> {
    async fn list<T>(
        self,
        path: String,
        parse: impl FnOnce(&[u8]) -> Result<T, DocumentError>,
    ) -> Result<Option<T>, Failure> {
        let found = self
            .source
            .get(&path, limits::DOCUMENT_BYTES, self.freshness)
            .await?
            .found();
        Ok(found
            .map(|bytes| parse(&bytes))
            .transpose()
            .map_err(|error| error.within(path))?)
    }

    async fn minor(
        self,
        stream: &Stream,
        (major, minor): (u64, u64),
    ) -> Result<Vec<Version>, Failure> {
        let listed = self
            .list(layout::minor_list(stream, major, minor), |bytes| {
                versions::parse_list(bytes, stream)
            })
            .await?;
        Ok(listed
            .into_iter()
            .flatten()
            .filter(|version| (version.major, version.minor) == (major, minor))
            .collect())
    }

    /// The listed versions of every minor that the range touches, ascending. They are not yet held
    /// against the range.
    pub async fn versions(self, stream: &Stream, range: &Range) -> Result<Vec<Version>, Failure> {
        let latest = self
            .list(layout::latest(stream), |bytes| {
                versions::parse_latest(bytes, stream)
            })
            .await?;
        let minors = self.minors(stream, range, latest.as_ref()).await?;
        if minors.len() > MOST_MINORS {
            return Err(Reason::LimitExceeded.because(format!(
                "{stream} lists more than {MOST_MINORS} minors in range"
            )));
        }
        let listed =
            try_join_all(minors.into_iter().map(|minor| self.minor(stream, minor))).await?;
        let all: BTreeSet<_> = listed.into_iter().flatten().chain(latest).collect();
        if all.is_empty() {
            return Err(self.repository.lacks(&format!(
                "the repository lists no versions of {stream} in range {range}"
            )));
        }
        Ok(all.into_iter().collect())
    }

    /// The minors in range, as pairs of major and minor. No list names the majors, so those are
    /// guessed.
    async fn minors(
        self,
        stream: &Stream,
        range: &Range,
        latest: Option<&Version>,
    ) -> Result<BTreeSet<(u64, u64)>, Failure> {
        let mut majors = BTreeSet::new();
        let mut minors = BTreeSet::new();
        for (major, minor) in range
            .bases()
            .chain(latest.map(|latest| (latest.major, Some(latest.minor))))
        {
            majors.insert(major);
            if let Some(minor) = minor {
                minors.insert((major, minor));
            }
        }
        majors.extend(versions::guessed_majors(
            majors.last().copied().unwrap_or(0),
        ));
        majors.retain(|major| range.touches(*major, None));

        let major_list = |major| {
            self.list(layout::major_list(stream, major), |bytes| {
                versions::parse_list(bytes, stream)
            })
        };
        for list in try_join_all(majors.into_iter().map(major_list))
            .await?
            .into_iter()
            .flatten()
        {
            minors.extend(list.iter().map(|listed| (listed.major, listed.minor)));
        }
        minors.retain(|(major, minor)| range.touches(*major, Some(*minor)));
        Ok(minors)
    }

    /// The upgrades that the lists offer from a pinned image.
    pub async fn available(self, name: &ImageName) -> Result<Option<Available>, Failure> {
        let stream = &name.stream;
        let Version { major, minor, .. } = name.version;
        let (same_minor, next_minor) = try_join(
            self.minor(stream, (major, minor)),
            self.minor(stream, (major, minor.saturating_add(1))),
        )
        .await?;
        let revocations = &self.repository.policy.revocations;
        let newest = |versions: Vec<Version>| {
            let newer = versions
                .into_iter()
                .filter(|version| *version > name.version && Range::any().admits(stream, version))
                .filter(|version| !revocations.contains(&stream.image(version.clone())));
            newer.max().map(|version| format!("v{version}"))
        };
        let available = Available {
            patch: newest(same_minor),
            minor: newest(next_minor),
        };
        if available == Available::default() {
            Ok(None)
        } else {
            Ok(Some(available))
        }
    }
}
