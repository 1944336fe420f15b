//! Lists the objects below a folder of a bucket, by `ListObjectsV2`.

use reqwest::Method;
use serde::Deserialize;

use super::answers;
use super::client::Bucket;
use super::request::{Request, Right};
use crate::api::{Failure, Reason};
use crate::format::text::{is_unprintable, quoted};

/// Far more than any repository has. They end a listing that a server never ends.
const MOST_OBJECTS: usize = 1_000_000;
const MOST_PAGES: usize = 10_000;

#[derive(Deserialize)]
#[serde(rename_all = "PascalCase")]
struct Page {
    #[serde(default)]
    contents: Vec<Entry>,
    is_truncated: bool,
    key_count: Option<usize>,
    next_continuation_token: Option<String>,
}

#[derive(Deserialize)]
#[serde(rename_all = "PascalCase")]
struct Entry {
    key: String,
}

/// The pages of one listing.
struct Pages<'a> {
    bucket: &'a Bucket,
    prefix: String,
    position: Position,
    count: usize,
}

enum Position {
    Start,
    Before { token: String },
    End,
}

impl<'a> Pages<'a> {
    fn of(bucket: &'a Bucket, folder: &str) -> Self {
        Self {
            bucket,
            prefix: bucket.access.address.url.key(&format!("{folder}/")),
            position: Position::Start,
            count: 0,
        }
    }

    /// The keys on the next page, which may be none though others follow.
    async fn next(&mut self) -> Result<Option<Vec<String>>, Failure> {
        let address = &self.bucket.access.address;
        let mut request = Request::new(Method::GET, address.root.clone(), Right::ListBucket);
        match &self.position {
            Position::Start => {}
            Position::Before { token } => request = request.query("continuation-token", token),
            Position::End => return Ok(None),
        }
        let request = request
            .query("list-type", "2")
            .query("prefix", &self.prefix);
        self.count += 1;
        if self.count > MOST_PAGES {
            return Err(too_many(self.bucket));
        }

        let attempt = || async { answers::result_in(self.bucket.attempt(&request).await?) };
        let page: Page = self.bucket.retry().run(attempt).await?;
        self.position = self.position_after(&page).map_err(|flaw| {
            Reason::MalformedDocument.because(format!(
                "the listing of {} is incomplete: {flaw}. Does the store have ListObjectsV2?",
                address.url
            ))
        })?;
        let keys = page.contents.into_iter().map(|entry| entry.key);
        Ok(Some(
            keys.filter(|key| key.starts_with(&self.prefix)).collect(),
        ))
    }

    /// What is not listed is taken to be absent, so a listing counts only if it says that it is whole.
    fn position_after(&self, page: &Page) -> Result<Position, &'static str> {
        if page
            .key_count
            .is_some_and(|count| count > page.contents.len())
        {
            return Err("a page has fewer keys than it counts");
        }
        let token = page.next_continuation_token.as_deref().unwrap_or_default();
        match &self.position {
            _ if token.is_empty() && page.is_truncated => {
                Err("it is cut, and names no way to go on")
            }
            _ if token.is_empty() => Ok(Position::End),
            Position::Before { token: last } if last == token => {
                Err("its pages go round in a circle")
            }
            _ => Ok(Position::Before {
                token: token.into(),
            }),
        }
    }
}

/// The paths of the objects below a folder, in order.
pub async fn paths(bucket: &Bucket, folder: &str) -> Result<Vec<String>, Failure> {
    let url = &bucket.access.address.url;
    let mut pages = Pages::of(bucket, folder);
    let mut paths = Vec::new();
    while let Some(keys) = pages.next().await? {
        // Consoles mark a folder with an empty object whose key ends in a slash.
        for key in keys.iter().filter(|key| !key.ends_with('/')) {
            let path = url
                .path_of(key)
                .filter(|path| is_a_path(path))
                .ok_or_else(|| {
                    Reason::InvalidRepository.because(format!(
                        "{url} holds the key {}, which is no path of a file; remove it",
                        quoted(key)
                    ))
                })?;
            paths.push(path.to_owned());
        }
        if paths.len() > MOST_OBJECTS {
            return Err(too_many(bucket));
        }
    }
    paths.sort();
    paths.dedup();
    Ok(paths)
}

pub async fn has_any(bucket: &Bucket, folder: &str) -> Result<bool, Failure> {
    let mut pages = Pages::of(bucket, folder);
    while let Some(keys) = pages.next().await? {
        if !keys.is_empty() {
            return Ok(true);
        }
    }
    Ok(false)
}

/// The URL of any other key could name another object.
fn is_a_path(path: &str) -> bool {
    !path.contains(is_unprintable) && path.split('/').all(|part| !["", ".", ".."].contains(&part))
}

fn too_many(bucket: &Bucket) -> Failure {
    Reason::LimitExceeded.because(format!(
        "{} lists more than {MOST_OBJECTS} objects, or {MOST_PAGES} pages of them",
        bucket.access.address.url
    ))
}
