//! What `pull` and `mirror --raw-images` make of a server that sends something other than the whole
//! disk.

use std::io::Write;
use std::sync::Mutex;
use std::sync::atomic::{AtomicBool, Ordering};

use nodeimage_testkit::repository::{QEMU, v2};
use nodeimage_testkit::server::Manner;
use nodeimage_testkit::{Reply, Repo, Request, Run, Scratch, Server, package, sha256};
use serde_json::json;

use crate::oci::{static_registry, unsigned};
use crate::pull::{noise, sector};

const IMAGE: &str = "v2.24.0";
pub const FOLDER: &str = "constellation/v1/ref/-/stream/stable/v2.24.0/image";
const PAGE: &str = "<!doctype html><p>Log in";

/// A served repository, and a folder to download into.
pub struct Site {
    repo: Repo,
    pub server: Server,
    pub out: Scratch,
}

impl Site {
    fn new() -> Self {
        let repo = Repo::with(&[IMAGE]);
        Self {
            server: Server::of(&repo.root()),
            repo,
            out: Scratch::default(),
        }
    }

    /// The table's entry for QEMU is the URL of this disk, whose digest is not signed.
    pub fn with_disk(disk: &[u8]) -> Self {
        let site = Self::new();
        site.repo.write("disk.raw", disk);
        site.repo.edit_table(IMAGE, |table| {
            table["list"][8]["reference"] = json!(format!("{}/disk.raw", site.server.url));
        });
        site
    }

    pub fn with_signed_disk(disk: &[u8]) -> Self {
        let site = Self::with_disk(disk);
        site.sign_the_digest_of(disk);
        site
    }

    fn sign_the_digest_of(&self, disk: &[u8]) {
        self.repo.edit_measurements(IMAGE, |document| {
            document["list"][8]["diskDigest"] = json!(format!("sha256:{}", sha256(disk)));
        });
    }

    /// `alter` is given what a static server would answer for a path with this ending.
    fn answer(
        &self,
        ending: &'static str,
        alter: impl Fn(Reply, &Request) -> Reply + Send + Sync + 'static,
    ) {
        let root = self.repo.root();
        self.server.intercept(move |request| {
            request
                .path
                .ends_with(ending)
                .then(|| alter(Reply::file(&root, request), request))
        });
    }

    pub fn pull(&self) -> Run {
        self.repo
            .run_at(&self.server.url, "pull v2.24.0 --output")
            .args([self.out.path("disk")])
            .words(QEMU)
    }

    pub fn mirror(&self) -> Run {
        self.repo
            .run_at(
                &self.server.url,
                "mirror v2.24.0 --raw-images --csp qemu --to",
            )
            .args([self.out.path("copy")])
    }

    /// Ends the server's fault and pulls again.
    #[track_caller]
    fn assert_next_pull_resumes(&self, disk: &[u8], position: usize) {
        self.server.behave();
        self.server.take_requests();
        self.pull().ok();
        assert!(self.out.read("disk") == disk);

        let requests = self.server.requests();
        let last_range = requests
            .iter()
            .rev()
            .find_map(|request| request.header("range"));
        assert_eq!(last_range, Some(format!("bytes={position}-").as_str()));
    }

    #[track_caller]
    pub fn assert_nothing_is_saved(&self) {
        let saved: Vec<_> = self
            .out
            .snapshot("")
            .into_keys()
            .filter(|path| !path.ends_with("nodeimage.lock"))
            .collect();
        assert_eq!(saved, [""; 0]);
    }
}

fn gzip(bytes: &[u8]) -> Vec<u8> {
    let mut encoder = flate2::write::GzEncoder::new(Vec::new(), flate2::Compression::fast());
    encoder.write_all(bytes).unwrap();
    encoder.finish().unwrap()
}

#[test]
fn a_page_in_place_of_the_disk_is_a_transient_fault() {
    for site in [Site::with_disk(b"disk"), Site::with_signed_disk(b"disk")] {
        site.answer("disk.raw", |_, _| Reply::ok(PAGE));
        site.pull().fails("RepositoryUnavailable");
        site.mirror().fails("RepositoryUnavailable");
        site.assert_nothing_is_saved();
    }
}

#[test]
fn a_page_in_place_of_the_rest_of_the_disk_loses_nothing() {
    let disk = noise(9000);
    let site = Site::with_disk(&disk);
    site.answer("disk.raw", |reply, request| match request.header("range") {
        None => reply.manner(Manner::CutAfter(4000)),
        Some(_) => Reply::ok(PAGE),
    });
    site.pull().fails("RepositoryUnavailable");
    site.assert_next_pull_resumes(&disk, 3999);
}

#[test]
fn a_file_that_is_denied_midway_is_a_transient_fault_and_loses_nothing() {
    let disk = noise(9000);
    for site in [Site::with_disk(&disk), Site::with_signed_disk(&disk)] {
        let is_first = AtomicBool::new(true);
        site.answer("disk.raw", move |reply, _| {
            if is_first.swap(false, Ordering::SeqCst) {
                return reply.manner(Manner::CutAfter(4000));
            }
            Reply::status(403)
        });
        assert!(site.pull().fails("RepositoryUnavailable").contains("403"));
        site.pull().fails("ImageNotFound");
        site.assert_next_pull_resumes(&disk, 3999);
    }
}

/// The repository's own copy is looked for first, at several paths.
#[test]
fn a_part_outlives_the_places_that_lack_the_file() {
    let disk = noise(9000);
    for status_of_what_is_missing in [404, 403] {
        let site = Site::new();
        site.repo
            .write(&format!("{FOLDER}/csp/qemu/image.raw"), &disk);
        site.sign_the_digest_of(&disk);
        let serve = |has_an_outage: bool| {
            site.answer("image.raw", move |reply, request| {
                if !request.path.ends_with("/csp/qemu/image.raw") {
                    return Reply::status(status_of_what_is_missing);
                }
                match request.header("range") {
                    _ if !has_an_outage => reply,
                    None => reply.manner(Manner::CutAfter(4000)),
                    Some(_) => Reply::status(503),
                }
            });
        };
        let pull = || site.pull().env("NODEIMAGE_BEARER_TOKEN", "token");
        serve(true);
        pull().fails("RepositoryUnavailable");

        serve(false);
        site.server.take_requests();
        pull().ok();
        assert!(site.out.read("disk") == disk);
        let last = site.server.requests().pop().unwrap();
        assert_eq!(last.header("range"), Some("bytes=3999-"));
    }
}

#[test]
fn a_server_that_refuses_to_resume_is_read_from_the_start() {
    let disk = noise(9000);
    for status in [400, 403, 416] {
        let site = Site::with_signed_disk(&disk);
        let is_first = AtomicBool::new(true);
        site.answer("disk.raw", move |reply, request| {
            if request.header("range").is_some() {
                Reply::status(status)
            } else if is_first.swap(false, Ordering::SeqCst) {
                reply.manner(Manner::CutAfter(4000))
            } else {
                reply
            }
        });
        site.pull().ok();
        assert!(site.out.read("disk") == disk);
    }
}

#[test]
fn a_mirror_takes_the_sources_own_copy_of_a_disk_if_it_has_the_signed_digest() {
    let disk = sector("disk");
    for (site, own_copy, requests_for_the_original) in [
        (Site::with_signed_disk(&disk), "disk", 0),
        (Site::with_signed_disk(&disk), "another", 1),
        (Site::with_disk(&disk), "disk", 1),
    ] {
        site.repo
            .write(&format!("{FOLDER}/csp/qemu/image.raw"), sector(own_copy));
        site.repo
            .run("mirror v2.24.0 --raw-images --csp qemu --to")
            .args([site.out.path("")])
            .ok();
        assert_eq!(
            site.out
                .read(&format!("{FOLDER}/csp/qemu/qemu-vtpm/image.raw")),
            disk
        );
        assert_eq!(site.server.count("disk.raw"), requests_for_the_original);
    }
}

#[test]
fn what_is_no_disk_is_refused_by_both_even_under_a_signed_digest() {
    let fixed_vhd = [&noise(2048)[..], b"conectix", &[0; 504]].concat();
    for content in [
        b"PK\x03\x04 an archive".into(),
        b"BZh11AY&SY".into(),
        gzip(&fixed_vhd),
        fixed_vhd,
        PAGE.into(),
    ] {
        let site = Site::with_signed_disk(&content);
        site.pull().fails("DocumentMismatch");
        site.mirror().fails("DocumentMismatch");
        site.assert_nothing_is_saved();
    }
}

#[test]
fn a_body_without_a_length_is_resumed_until_its_length_is_confirmed() {
    let disk = noise(9000);
    for site in [Site::with_disk(&disk), Site::with_signed_disk(&disk)] {
        site.answer("disk.raw", |reply, _| {
            reply.manner(Manner::UnframedUpTo(4000))
        });
        site.pull().ok();
        assert!(site.out.read("disk") == disk);
    }
}

#[test]
fn a_body_whose_length_cannot_be_confirmed_counts_only_by_its_digest() {
    let without_length_or_ranges =
        |_, _: &Request| Reply::ok("disk").manner(Manner::UnframedUpTo(4));
    let site = Site::with_disk(b"disk");
    site.answer("disk.raw", without_length_or_ranges);
    assert!(
        site.pull()
            .fails("RepositoryUnavailable")
            .contains("no length")
    );
    assert!(!site.out.has("disk"));

    let signed = Site::with_signed_disk(b"disk");
    signed.answer("disk.raw", without_length_or_ranges);
    signed.pull().ok();
}

#[test]
fn a_file_with_neither_a_digest_nor_an_etag_is_resumed_only_if_its_start_is_the_same() {
    let old = noise(9000);
    let other: Vec<_> = old.iter().rev().copied().collect();
    for new in [old.clone(), other] {
        let site = Site::with_disk(&old);
        let replies = Mutex::new(vec![Reply::ok(old.clone()).manner(Manner::CutAfter(4000))]);
        let is_the_same = new == old;
        site.answer("disk.raw", move |_, _| {
            let first = replies.lock().unwrap().pop();
            first.unwrap_or_else(|| Reply::ok(new.clone()))
        });
        if is_the_same {
            site.pull().ok();
            assert!(site.out.read("disk") == old);
        } else {
            assert!(site.pull().fails("DigestMismatch").contains("changed"));
            site.assert_nothing_is_saved();
        }
    }
}

#[test]
fn a_file_that_is_replaced_under_the_same_etag_is_not_resumed() {
    let old = noise(9000);
    let new = [b"another start", &old[13..]].concat();
    let site = Site::with_disk(b"");
    let first = Mutex::new(Some(old));
    site.answer("disk.raw", move |_, request| {
        match first.lock().unwrap().take() {
            Some(old) => Reply::part_of(&old, "\"1\"", request).manner(Manner::CutAfter(4000)),
            None => Reply::part_of(&new, "\"1\"", request),
        }
    });
    assert!(site.pull().fails("DigestMismatch").contains("changed"));
    site.assert_nothing_is_saved();
}

#[test]
fn a_layer_without_a_length_is_resumed_up_to_the_size_in_its_manifest() {
    let disk = noise(9000);
    let (files, _) = static_registry(&disk, "os.raw");
    let server = Server::of(&files.path(""));
    let root = files.path("");
    server.intercept(move |request| {
        request
            .path
            .contains("blobs")
            .then(|| Reply::file(&root, request).manner(Manner::UnframedUpTo(4000)))
    });
    unsigned("pull", &server, "os")
        .args(["--output", &files.path("disk")])
        .ok();
    assert!(files.read("disk") == disk);
}

#[test]
fn a_document_that_breaks_off_without_a_length_is_a_transient_fault() {
    let site = Site::with_disk(&sector("disk"));
    let asked = std::sync::atomic::AtomicUsize::new(1);
    site.answer("measurements.json", move |reply, _| {
        reply.manner(Manner::UnframedUpTo(
            100 * asked.fetch_add(1, Ordering::SeqCst),
        ))
    });
    site.pull().fails("RepositoryUnavailable");
    site.answer("measurements.json", |reply, _| {
        reply.manner(Manner::UnframedUpTo(usize::MAX))
    });
    site.pull().ok();
}

#[test]
fn a_disk_with_a_content_encoding_is_hashed_as_it_was_sent() {
    let packed = gzip(b"disk");
    let site = Site::with_signed_disk(&packed);
    site.answer("disk.raw", |reply, _| {
        reply.header("content-encoding", "gzip")
    });
    site.pull().ok();
    assert_eq!(site.out.read("disk"), b"disk");
    site.mirror().ok();
    assert_eq!(
        site.out
            .read(&format!("copy/{FOLDER}/csp/qemu/qemu-vtpm/image.raw")),
        packed
    );
}

#[test]
fn documents_and_sboms_with_a_content_encoding_are_decoded() {
    let site = Site::new();
    site.repo.write(&format!("{FOLDER}/sbom.spdx.json"), "{}");
    for (path, content) in site.repo.snapshot("") {
        site.repo.write(&path, gzip(&content));
    }
    site.answer("", |reply, _| reply.header("content-encoding", "gzip"));
    site.pull().words("--artifact sbom.spdx").ok();
    assert_eq!(site.out.read("disk"), b"{}");
}

#[test]
fn a_disk_that_was_packed_with_the_largest_window_is_unpacked() {
    let files = Scratch::default();
    // From a pipe, zstd cannot shrink the window to the size of its input.
    package("zstd", "zstd")
        .args(["--long=31", "-o", &files.path("packed")])
        .input("disk")
        .ok();
    let site = Site::with_signed_disk(&files.read("packed"));
    site.pull().ok();
    assert_eq!(site.out.read("disk"), b"disk");
}

#[test]
fn a_bucket_that_denies_what_it_lacks_is_asked_for_each_path() {
    let site = Site::new();
    let root = site.repo.root();
    site.server.intercept(move |request| {
        (!std::path::Path::new(&format!("{root}{}", request.path)).exists())
            .then(|| Reply::status(403))
    });
    let logged_in = |run: Run| run.env("NODEIMAGE_BEARER_TOKEN", "token");
    logged_in(site.pull()).fails("Unauthorized");
    logged_in(site.mirror()).fails("Unauthorized");

    let path = format!("{FOLDER}/csp/qemu/image.raw");
    site.repo.write(&path, sector("disk"));
    logged_in(site.pull()).ok();
    logged_in(site.mirror()).ok();
    assert_eq!(site.out.read(&format!("copy/{path}")), sector("disk"));
}

#[test]
fn an_sbom_past_its_limit_is_not_copied() {
    let site = Site::new();
    let path = site.repo.write(&format!("{FOLDER}/sbom.spdx.json"), "{}");
    std::fs::File::options()
        .write(true)
        .open(path)
        .unwrap()
        .set_len(1 << 30)
        .unwrap();
    site.repo
        .run("mirror v2.24.0 --to")
        .args([site.out.path("")])
        .fails("LimitExceeded");
    assert!(!site.out.has(&v2(IMAGE, "info.json")));

    site.server.intercept(|request| {
        request
            .path
            .ends_with("spdx.json")
            .then(|| Reply::ok(vec![0; 1 << 20]).manner(Manner::Endless))
    });
    assert!(
        site.pull()
            .words("--artifact sbom.spdx")
            .fails("LimitExceeded")
            .contains("256 MiB")
    );
    site.assert_nothing_is_saved();
}

#[test]
fn an_output_that_is_a_link_is_followed_whether_or_not_its_target_exists() {
    let site = Site::with_disk(b"disk");
    site.out.write("store/other", "");
    std::os::unix::fs::symlink("store/../store/target", site.out.path("disk")).unwrap();
    for content in ["disk", "newer disk"] {
        site.repo.write("disk.raw", sector(content));
        site.pull().ok();
        assert_eq!(site.out.read("store/target"), sector(content));
    }
}

/// Answers with at most 1 MiB, and never names the size of the whole.
fn in_pieces_of_an_unknown_whole(disk: &[u8], request: &Request) -> Reply {
    let asked = request
        .header("range")
        .and_then(|range| range.strip_prefix("bytes=")?.split_once('-'));
    let start = asked.map_or(0, |(start, _)| start.parse().unwrap());
    let end = disk.len().min(start + (1 << 20));
    Reply::status(206)
        .header("content-range", &format!("bytes {start}-{}/*", end - 1))
        .header("etag", "\"1\"")
        .body(&disk[start..end])
}

#[test]
fn pieces_of_an_unknown_whole_are_saved_only_if_a_digest_shows_that_they_are_all() {
    let disk = noise(3 << 20);
    let (unsigned, signed) = (Site::with_disk(&disk), Site::with_signed_disk(&disk));
    for site in [&unsigned, &signed] {
        let disk = disk.clone();
        site.answer("disk.raw", move |_, request| {
            in_pieces_of_an_unknown_whole(&disk, request)
        });
    }
    unsigned.pull().fails("RepositoryUnavailable");
    unsigned.mirror().fails("RepositoryUnavailable");
    assert!(
        !unsigned
            .out
            .snapshot("")
            .keys()
            .any(|path| path.ends_with("disk") || path.ends_with("image.raw"))
    );
    signed.pull().ok();
    assert!(signed.out.read("disk") == disk);
}

#[test]
fn a_part_is_no_whole_under_the_status_200_either() {
    let disk = noise(9000);
    let site = Site::with_disk(&disk);
    let part = Reply::ok(&disk[..4000]).header("content-range", "bytes 0-3999/9000");
    site.answer("disk.raw", move |_, _| part.clone());
    site.pull().fails("RepositoryUnavailable");
    assert!(!site.out.has("disk"));
}

#[test]
fn a_message_in_place_of_a_disk_that_has_no_digest_is_refused() {
    let long = "Der Dienst ist zurzeit nicht verfügbar.\r\n".repeat(40);
    for message in [
        b"upstream timed out".to_vec(),
        gzip(&b"\xff\xfeN\0o\0".repeat(200)),
        long.into(),
    ] {
        let site = Site::with_disk(&message);
        for command in [site.pull(), site.mirror()] {
            assert!(command.fails("DocumentMismatch").contains("no disk"));
        }
        site.assert_nothing_is_saved();
    }
}

#[test]
fn a_message_in_place_of_an_sbom_is_refused() {
    let site = Site::with_signed_disk(b"disk");
    site.answer("sbom.spdx.json", |_, _| Reply::ok("upstream connect error"));
    site.pull()
        .words("--artifact sbom.spdx")
        .fails("DocumentMismatch");
    site.mirror().fails("DocumentMismatch");
    site.assert_nothing_is_saved();
}
