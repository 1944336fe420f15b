//! Downloads past 64 MiB, which use several ranges at once if one connection is slow.

use std::sync::atomic::{AtomicUsize, Ordering};
use std::sync::{Arc, LazyLock};

use nodeimage_testkit::bucket::with_a_bucket;
use nodeimage_testkit::repository::QEMU;
use nodeimage_testkit::server::Manner;
use nodeimage_testkit::{Reply, Repo, Request, Scratch, Server, until};

use crate::downloads::{FOLDER, Site};
use crate::oci::{static_registry, unsigned};
use crate::publish::publish;
use crate::pull::noise;

/// Its last range is a short one, and no two ranges are alike.
static DISK: LazyLock<Vec<u8>> = LazyLock::new(|| noise(1_000_003).repeat(80));

fn is_for_a_range(request: &Request) -> bool {
    request
        .header("range")
        .is_some_and(|range| !range.ends_with('-'))
}

fn plain(request: &Request) -> Reply {
    Reply::part_of(&DISK, "\"1\"", request)
}

/// Gives the client a reason to ask for ranges.
fn slow_unless_a_range(reply: Reply, request: &Request) -> Reply {
    if is_for_a_range(request) {
        return reply;
    }
    reply.manner(Manner::PausingEvery(16 << 20))
}

/// `answer` is told how many ranges were asked for before this request.
fn serve(site: &Site, answer: impl Fn(&Request, usize) -> Reply + Send + Sync + 'static) {
    let ranges = AtomicUsize::new(0);
    site.server.intercept(move |request| {
        let earlier = ranges.fetch_add(is_for_a_range(request).into(), Ordering::SeqCst);
        request
            .path
            .ends_with("disk.raw")
            .then(|| slow_unless_a_range(answer(request, earlier), request))
    });
}

fn ranges_asked_of(server: &Server) -> usize {
    server.requests().into_iter().filter(is_for_a_range).count()
}

#[track_caller]
fn assert_pulls_the_disk(site: &Site) {
    site.pull().ok();
    assert!(site.out.read("disk") == *DISK);
}

#[test]
fn ranges_are_asked_for_at_once_and_put_in_order() {
    let site = Site::with_signed_disk(&DISK);
    for command in [site.pull(), site.mirror()] {
        let answered = Arc::new(AtomicUsize::new(0));
        serve(&site, move |request, earlier| {
            if is_for_a_range(request) && earlier == 0 {
                until("three other ranges to overtake this one", || {
                    answered.load(Ordering::SeqCst) >= 3
                });
            }
            answered.fetch_add(is_for_a_range(request).into(), Ordering::SeqCst);
            plain(request)
        });
        command.ok();
        assert!(ranges_asked_of(&site.server) >= 18);
        site.server.take_requests();
    }
    assert!(site.out.read("disk") == *DISK);
    assert!(
        site.out
            .read(&format!("copy/{FOLDER}/csp/qemu/qemu-vtpm/image.raw"))
            == *DISK
    );
}

#[test]
fn bucket_objects_are_read_in_ranges() {
    with_a_bucket(|gateway| {
        let (repo, files) = (Repo::default(), Scratch::default());
        let disk = files.write("disk", &*DISK);
        publish(&repo, &files, "v2.24.0")
            .args(["--raw-image", &format!("qemu={disk}")])
            .ok();
        let proxy = gateway.proxy(|request, pass_on| slow_unless_a_range(pass_on(), request));
        repo.run("pull v2.24.0")
            .words(QEMU)
            .args(["--output", &files.path("pulled")])
            .env("AWS_ENDPOINT_URL", &proxy.url)
            .ok();
        assert!(files.read("pulled") == *DISK);
        assert!(ranges_asked_of(&proxy) >= 18);
    });
}

#[test]
fn a_registrys_blob_is_read_in_ranges() {
    let (files, _) = static_registry(&DISK, "os.raw");
    let server = Server::of(&files.path(""));
    server.intercept(|request| {
        let is_for_the_blob = request.path.contains("/blobs/");
        is_for_the_blob.then(|| slow_unless_a_range(plain(request), request))
    });
    unsigned("pull", &server, "os")
        .args(["--output", &files.path("pulled")])
        .ok();
    assert!(files.read("pulled") == *DISK);
    assert!(ranges_asked_of(&server) >= 18);
}

#[test]
fn a_file_of_64_mib_takes_one_request() {
    let site = Site::with_disk(b"");
    serve(&site, |request, _| {
        Reply::part_of(&DISK[..64 << 20], "\"1\"", request)
    });
    site.pull().ok();
    assert_eq!(site.server.count("disk.raw"), 1);
}

#[test]
fn a_server_without_ranges_is_asked_once() {
    let site = Site::with_disk(b"");
    serve(&site, |_, _| {
        Reply::ok(DISK.clone()).header("etag", "\"1\"")
    });
    assert_pulls_the_disk(&site);
    assert_eq!(site.server.count("disk.raw"), 1);
}

#[test]
fn a_server_that_offers_ranges_and_does_not_give_them_is_read_from_the_first_request() {
    let answers: [fn(&Request) -> Reply; 7] = [
        |_| Reply::status(429).header("retry-after", "120"),
        |_| Reply::status(403),
        |_| Reply::ok(DISK.clone()).header("etag", "\"1\""),
        |request| plain(request).body("too short"),
        |request| plain(request).manner(Manner::CutAfter(1000)),
        |request| plain(request).manner(Manner::StallAfter(1000)),
        |request| Reply::part_of(&DISK, "\"of another backend\"", request),
    ];
    for answer in answers {
        let site = Site::with_disk(b"");
        serve(&site, move |request, _| match request.header("range") {
            Some(_) => answer(request),
            None => plain(request),
        });
        site.pull().words("--timeout 8s").ok();
        assert!(site.out.read("disk") == *DISK);
        let ranges = ranges_asked_of(&site.server);
        assert!((1..=7).contains(&ranges));
        assert_eq!(site.server.count("disk.raw"), ranges + 1);
    }
}

#[test]
fn ranges_that_fail_now_and_then_are_not_given_up() {
    let site = Site::with_disk(b"");
    serve(&site, |request, earlier| match earlier {
        5 | 15 if is_for_a_range(request) => Reply::status(503),
        _ => plain(request),
    });
    assert_pulls_the_disk(&site);
    let requests = site.server.requests();
    let mut ranges = requests
        .iter()
        .filter_map(|request| request.header("range"));
    let last_range = format!("-{}", DISK.len() - 1);
    assert!(ranges.any(|range| range.ends_with(&last_range)));
}

#[test]
fn a_download_goes_on_after_a_range_that_breaks_and_after_an_outage() {
    let site = Site::with_disk(b"");
    serve(&site, |request, earlier| match earlier {
        6 if is_for_a_range(request) => plain(request).manner(Manner::CutAfter(1000)),
        18.. => Reply::status(503),
        _ => plain(request),
    });
    site.pull().fails("RepositoryUnavailable");

    site.server.take_requests();
    serve(&site, |request, _| plain(request));
    assert_pulls_the_disk(&site);
    let resumed = site.server.requests().into_iter().find_map(|request| {
        request
            .header("range")?
            .strip_prefix("bytes=")?
            .strip_suffix('-')?
            .parse::<usize>()
            .ok()
    });
    assert!(resumed > Some(8 << 20), "{resumed:?}");
}

#[test]
fn a_file_that_changes_midway_is_never_spliced() {
    let new: Arc<Vec<u8>> = Arc::new(DISK.iter().rev().copied().collect());
    // The same ETag does not hide a change of the digest, or of the file's start.
    for (site, etag) in [
        (Site::with_disk(b""), "\"2\""),
        (Site::with_disk(b""), "\"1\""),
        (Site::with_signed_disk(&DISK), "\"1\""),
    ] {
        let new = new.clone();
        serve(&site, move |request, earlier| {
            if earlier < 8 {
                plain(request)
            } else {
                Reply::part_of(&new, etag, request)
            }
        });
        site.pull().fails("DigestMismatch");
        site.assert_nothing_is_saved();
    }
}

/// An answer at noon that has no ETag.
fn dated(request: &Request, modified: &str) -> Reply {
    Reply::untagged_part_of(&DISK, request)
        .header("last-modified", modified)
        .header("date", "Mon, 05 Jan 2026 12:00:00 GMT")
}

#[test]
fn an_earlier_date_does_in_place_of_an_etag() {
    let site = Site::with_disk(b"");
    serve(&site, |request, _| {
        dated(request, "Mon, 05 Jan 2026 11:00:00 GMT")
    });
    assert_pulls_the_disk(&site);
    assert!(ranges_asked_of(&site.server) >= 18);
}

#[test]
fn a_file_whose_change_would_not_show_is_read_in_one_piece() {
    let answers: [fn(&Request) -> Reply; 3] = [
        |request| dated(request, "Mon, 05 Jan 2026 11:59:59 GMT"),
        |_| Reply::ok(DISK.clone()).header("accept-ranges", "bytes"),
        |request| Reply::part_of(&DISK, "W/\"1\"", request),
    ];
    for answer in answers {
        let site = Site::with_disk(b"");
        serve(&site, move |request, _| answer(request));
        assert_pulls_the_disk(&site);
        assert_eq!(ranges_asked_of(&site.server), 0);
    }
}
