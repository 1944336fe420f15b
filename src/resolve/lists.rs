//! Version lists: what a stream offers. The lists themselves are unsigned.

use std::collections::BTreeSet;

use futures::future::{try_join, try_join_all};
use futures::{StreamExt, TryStreamExt, stream};
use semver::Version;

use super::Pipeline;
use super::locate::hint_at_a_denial;
use crate::api::{Available, Failure, Reason};
use crate::format::{DocumentError, limits};
use crate::image::layout;
use crate::image::name::{ImageName, Stream};
use crate::image::versions::{self, Range};
use crate::source::Fetched;

/// Of the majors and of the minors that one look reads. Daily builds take eleven years to reach it.
const MOST_LISTS: usize = 4096;
const LISTS_AT_ONCE: usize = 32;

/// The two lists from which all others are found.
struct Roots {
    latest: Option<Version>,
    /// Absent where an earlier publisher wrote last.
    majors: Option<Vec<Version>>,
}

impl Roots {
    /// Those in range, ascending. Any that the list of majors does not reach up to are guessed.
    fn majors_in(&self, range: &Range) -> Vec<u64> {
        let named = range.bases().map(|(major, _)| major);
        let mut majors: BTreeSet<_> = named
            .chain(self.latest.as_ref().map(|latest| latest.major))
            .collect();
        let guessed = versions::guessed_majors(majors.last().copied().unwrap_or(0));
        let listed: Vec<_> = self
            .majors
            .iter()
            .flatten()
            .map(|listed| listed.major)
            .collect();
        majors.extend(guessed.filter(|major| Some(major) > listed.last()));
        majors.extend(listed);
        majors
            .into_iter()
            .filter(|major| range.touches(*major, None))
            .collect()
    }

    /// The minors that are known without the list of a major.
    fn named_minors(&self, range: &Range) -> Vec<(u64, u64)> {
        let named = range
            .bases()
            .filter_map(|(major, minor)| Some((major, minor?)));
        named
            .chain(
                self.latest
                    .as_ref()
                    .map(|latest| (latest.major, latest.minor)),
            )
            .collect()
    }
}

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

    async fn roots(self, stream: &Stream) -> Result<Roots, Failure> {
        let latest = self.list(layout::latest(stream), |bytes| {
            versions::parse_latest(bytes, stream)
        });
        let majors = async {
            let parse = |bytes: &[u8]| versions::parse_majors(bytes, stream);
            match self.list(layout::list_of_majors(stream), parse).await {
                // A server may deny what it lacks. If the login is at fault, the other lists show that.
                Err(failure) if failure.reason == Reason::Unauthorized => Ok(None),
                outcome => outcome,
            }
        };
        let (latest, majors) = try_join(latest, majors).await?;
        Ok(Roots { latest, majors })
    }

    /// The listed versions of every minor that the range touches, ascending. They are not yet held
    /// against the range.
    pub async fn versions(self, stream: &Stream, range: &Range) -> Result<Vec<Version>, Failure> {
        self.newest_versions(stream, range, |_| false).await
    }

    /// The same, less the older majors once `is_enough` says so of the newer ones.
    pub(super) async fn newest_versions(
        self,
        stream: &Stream,
        range: &Range,
        is_enough: impl Fn(&BTreeSet<Version>) -> bool,
    ) -> Result<Vec<Version>, Failure> {
        let roots = self.roots(stream).await?;
        let mut all = BTreeSet::from_iter(roots.latest.clone());
        let mut majors_read = 0;
        let mut minors_read = 0;
        for majors in roots.majors_in(range).rchunks(LISTS_AT_ONCE) {
            let mut minors = self.minors_of(stream, majors).await?;
            minors.extend(roots.named_minors(range));
            minors.retain(|(major, minor)| {
                majors.contains(major) && range.touches(*major, Some(*minor))
            });
            majors_read += majors.len();
            minors_read += minors.len();
            if majors_read.max(minors_read) > MOST_LISTS {
                return Err(Reason::LimitExceeded.because(format!(
                    "{stream} lists more than {MOST_LISTS} majors or minors in range"
                )));
            }

            let lists = stream::iter(minors).map(|minor| self.minor(stream, minor));
            all.extend(lists.buffered(LISTS_AT_ONCE).try_concat().await?);
            if is_enough(&all) {
                break;
            }
        }
        if all.is_empty() {
            let latest = self
                .source
                .get(
                    &layout::latest(stream),
                    limits::DOCUMENT_BYTES,
                    self.freshness,
                )
                .await?;
            return Err(self.repository.lacks(&format!(
                "the repository lists no versions of {stream} in range {range}{}",
                hint_at_a_denial(latest == Fetched::Missing { denied: true })
            )));
        }
        Ok(all.into_iter().collect())
    }

    /// As pairs of major and minor.
    async fn minors_of(
        self,
        stream: &Stream,
        majors: &[u64],
    ) -> Result<BTreeSet<(u64, u64)>, Failure> {
        let lists = majors.iter().map(|major| {
            self.list(layout::major_list(stream, *major), |bytes| {
                versions::parse_list(bytes, stream)
            })
        });
        let listed = try_join_all(lists).await?.into_iter().flatten().flatten();
        Ok(listed.map(|minor| (minor.major, minor.minor)).collect())
    }

    /// Says so if the range reaches below the majors that can be guessed, and no list names them.
    pub async fn doubt_about_versions(
        self,
        stream: &Stream,
        range: &Range,
    ) -> Result<Option<String>, Failure> {
        let Roots {
            latest: Some(latest),
            majors,
        } = self.roots(stream).await?
        else {
            return Ok(None);
        };
        let first_unlisted = majors
            .iter()
            .flatten()
            .last()
            .map_or(0, |listed| listed.major.saturating_add(1));
        let unknown = first_unlisted..*versions::guessed_majors(latest.major).start();
        // A range that names one major alone needs no guess.
        let is_open = |major: u64| range.touches(major, None) && range.touches(major + 1, None);
        let mut starts = range.bases().map(|(major, _)| major).chain([unknown.start]);
        if !starts.any(|major| unknown.contains(&major) && is_open(major)) {
            return Ok(None);
        }
        Ok(Some(format!(
            "{stream} has no list of its majors that is up to date, so versions below v{} may be missed. \
             The next publish, mirror or prune --delete into that repository writes one",
            unknown.end
        )))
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
