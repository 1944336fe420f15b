//! Buckets that fail for a moment, refuse, or differ from the one that the other tests use.

use std::sync::atomic::{AtomicBool, Ordering};

use nodeimage_testkit::bucket::with_a_bucket;
use nodeimage_testkit::repository::{GCP, LISTS, QEMU, v2};
use nodeimage_testkit::server::Manner;
use nodeimage_testkit::{Reply, Repo, Request, Run, Scratch, nodeimage};
use serde_json::json;

use crate::bucket_writes::{LOCK, is_a_change, through};
use crate::publish::{listed, publish, published, raw_image};
use crate::retries::first_of_its_kind;

const IMAGE: &str = "v2.24.0";

fn error(status: u16, code: &str, message: &str) -> Reply {
    Reply::status(status).body(format!(
        "<Error><Code>{code}</Code><Message>{message}</Message></Error>"
    ))
}

fn with_a_disk(repo: &Repo, files: &Scratch) -> Run {
    publish(repo, files, IMAGE).args(raw_image(files, "qemu", "disk"))
}

#[track_caller]
fn assert_has_the_disk(repo: &Repo, files: &Scratch) {
    repo.run("pull v2.24.0")
        .words(QEMU)
        .args(["--output", &files.path("pulled")])
        .ok();
    assert_eq!(files.read("pulled"), b"disk");
}

fn prune(repo: &Repo) -> Run {
    nodeimage(["prune", "--repository", &repo.location()]).words("--keep 1 --delete")
}

fn ends_an_upload(request: &Request) -> bool {
    request.method == "POST" && request.path.contains("uploadId")
}

#[test]
fn every_request_may_fail_once() {
    with_a_bucket(|gateway| {
        let (repo, files) = (Repo::default(), Scratch::default());
        let is_first = first_of_its_kind();
        let proxy = gateway.proxy(move |request, pass_on| match request.method.as_str() {
            _ if !is_first(request) => pass_on(),
            "PUT" => error(409, "ConditionalRequestConflict", "Try again."),
            "POST" => error(200, "InternalError", "Try again."),
            _ => error(503, "SlowDown", "Reduce your request rate."),
        });
        through(&proxy, with_a_disk(&repo, &files)).ok();
        assert_has_the_disk(&repo, &files);
        through(&proxy, repo.resolve(IMAGE, GCP)).ok();
        publish(&repo, &files, "v2.24.1").ok();
        through(&proxy, prune(&repo)).ok();
        assert_eq!(listed(&repo), json!(["v2.24.1"]));
    });
}

#[test]
fn a_store_that_asks_for_a_wait_gets_it() {
    with_a_bucket(|gateway| {
        let (repo, files) = published();
        let has_asked = AtomicBool::new(false);
        let proxy = gateway.proxy(move |request, pass_on| {
            if is_a_change(request) && !has_asked.swap(true, Ordering::SeqCst) {
                return error(503, "SlowDown", "Reduce your request rate.")
                    .header("retry-after", "4");
            }
            pass_on()
        });
        let published = through(&proxy, publish(&repo, &files, "v2.24.1")).succeeds();
        assert!(published.stderr.contains("waiting 4.0 s"), "{published}");
    });
}

#[test]
fn a_command_that_gives_up_releases_its_lock() {
    with_a_bucket(|gateway| {
        let (repo, files) = published();
        let told_to_stay_away = gateway.proxy(|request, pass_on| {
            if is_a_change(request) {
                return Reply::status(503).header("retry-after", "3600");
            }
            pass_on()
        });
        let never_told_of_its_lock = gateway.proxy(|request, pass_on| {
            let reply = pass_on();
            if request.body.starts_with(b"nodeimage") {
                Reply::status(502)
            } else {
                reply
            }
        });
        for proxy in [told_to_stay_away, never_told_of_its_lock] {
            through(&proxy, publish(&repo, &files, "v2.24.1")).fails("RepositoryUnavailable");
            assert_eq!(repo.read(LOCK), b"");
        }
    });
}

#[test]
fn an_upload_whose_last_answer_was_lost_is_found_complete() {
    with_a_bucket(|gateway| {
        let (repo, files) = (Repo::default(), Scratch::default());
        let is_first = first_of_its_kind();
        let proxy = gateway.proxy(move |request, pass_on| {
            if !ends_an_upload(request) {
                return pass_on();
            }
            if is_first(request) {
                pass_on();
                return Reply::status(504);
            }
            error(404, "NoSuchUpload", "The upload may have been completed.")
        });
        through(&proxy, with_a_disk(&repo, &files)).ok();
        assert_has_the_disk(&repo, &files);
    });
}

#[test]
fn the_end_of_an_upload_may_outlast_the_timeout() {
    with_a_bucket(|gateway| {
        let (repo, files) = (Repo::default(), Scratch::default());
        let proxy = gateway.proxy(|request, pass_on| {
            if !ends_an_upload(request) {
                return pass_on();
            }
            let result =
                "<CompleteMultipartUploadResult><ETag>1</ETag></CompleteMultipartUploadResult>";
            pass_on().body(result).manner(Manner::Drip)
        });
        through(&proxy, with_a_disk(&repo, &files))
            .words("--timeout 3s")
            .ok();
        assert_eq!(
            proxy.requests().into_iter().filter(ends_an_upload).count(),
            1
        );
    });
}

#[test]
fn an_upload_that_cannot_be_ended_is_reported_by_the_stores_code() {
    with_a_bucket(|gateway| {
        for (status, code, reason) in [
            (200, "InternalError", "RepositoryUnavailable"),
            (200, "InvalidPart", "RequestRefused"),
            (404, "NoSuchUpload", "RequestRefused"),
        ] {
            let (repo, files) = (Repo::default(), Scratch::default());
            let proxy = gateway.proxy(move |request, pass_on| {
                if ends_an_upload(request) {
                    error(status, code, "It failed.")
                } else {
                    pass_on()
                }
            });
            let message = through(&proxy, with_a_disk(&repo, &files)).fails(reason);
            assert!(
                message.contains(&format!("{code}: It failed.")),
                "{message}"
            );
            assert!(!message.contains("uploadId"), "{message}");
        }
    });
}

#[test]
fn a_denial_names_the_right_that_the_request_needs() {
    const RIGHTS: [&str; 4] = [
        "s3:ListBucket",
        "s3:GetObject",
        "s3:PutObject",
        "s3:DeleteObject",
    ];
    with_a_bucket(|gateway| {
        let (repo, files) = published();
        publish(&repo, &files, "v2.24.1").ok();
        gateway.add_user("tidier", &RIGHTS);
        for lacking in RIGHTS {
            let others: Vec<_> = RIGHTS
                .into_iter()
                .filter(|right| *right != lacking)
                .collect();
            gateway.allow("tidier", &others);
            let message = prune(&repo)
                .env("AWS_ACCESS_KEY_ID", "tidier")
                .env("AWS_SECRET_ACCESS_KEY", "tidier")
                .fails("Unauthorized");
            assert!(message.contains("AccessDenied"), "{message}");
            assert!(
                message.contains(&format!("needs the right {lacking}")),
                "{message}"
            );
        }
    });
}

#[test]
fn the_cause_of_a_refused_head_is_fetched() {
    with_a_bucket(|gateway| {
        let (repo, files) = published();
        let has_expired = AtomicBool::new(false);
        let proxy = gateway.proxy(move |request, pass_on| {
            if request.method == "HEAD" {
                has_expired.store(true, Ordering::SeqCst);
                return Reply::status(400);
            }
            if has_expired.load(Ordering::SeqCst) {
                return error(400, "ExpiredToken", "The provided token has expired.");
            }
            pass_on()
        });
        let message = through(&proxy, publish(&repo, &files, "v2.24.1")).fails("Unauthorized");
        assert!(message.contains("ExpiredToken"), "{message}");
    });
}

/// The disk of v2.20.0 is also that of v2.20.2. Returns the paths of all files too.
fn sharing_a_disk() -> (Repo, Vec<String>) {
    let repo = Repo::with(&["v2.20.0", "v2.20.1", "v2.20.2"]);
    let disk = "constellation/v1/ref/-/stream/stable/v2.20.0/image/csp/qemu/image.raw";
    repo.write(disk, "disk");
    repo.edit_table("v2.20.2", |table| {
        table["list"][8]["reference"] = json!(format!("https://images.test/{disk}"));
    });
    let paths = repo.snapshot("constellation").into_keys().collect();
    (repo, paths)
}

fn contents(repo: &Repo, paths: &[String]) -> String {
    let prefix = repo.location().replace("s3://images/", "");
    let entry = |path| format!("<Contents><Key>{prefix}/{path}</Key></Contents>");
    paths.iter().map(entry).collect::<Vec<_>>().concat()
}

#[test]
fn a_listing_that_does_not_say_that_it_is_whole_removes_nothing() {
    with_a_bucket(|gateway| {
        let (repo, mut paths) = sharing_a_disk();
        let before = repo.snapshot("constellation");
        paths.retain(|path| !path.contains("v2.20.2"));
        let contents = contents(&repo, &paths);
        let (cut, whole) = (
            "<IsTruncated>true</IsTruncated>",
            "<IsTruncated>false</IsTruncated>",
        );
        let token = "<NextContinuationToken>a</NextContinuationToken>";
        let end = "</ListBucketResult>";
        for (rest, reason) in [
            (format!("{cut}{end}"), "MalformedDocument"),
            (format!("{cut}{token}{end}"), "MalformedDocument"),
            (
                format!("{whole}<KeyCount>99</KeyCount>{end}"),
                "MalformedDocument",
            ),
            (end.into(), "RepositoryUnavailable"),
            (whole.into(), "RepositoryUnavailable"),
        ] {
            let listing = Reply::ok(format!("<ListBucketResult>{contents}{rest}"));
            let proxy = gateway.proxy(move |request, pass_on| {
                if request.path.contains("list-type") {
                    listing.clone()
                } else {
                    pass_on()
                }
            });
            through(&proxy, prune(&repo)).fails(reason);
            assert_eq!(repo.snapshot("constellation"), before);
        }
    });
}

#[test]
fn a_listing_is_read_to_its_last_page_also_past_an_empty_one() {
    with_a_bucket(|gateway| {
        let (repo, paths) = sharing_a_disk();
        let all = contents(&repo, &paths);
        let proxy = gateway.proxy(move |request, pass_on| {
            let page = if request.path.contains("continuation-token=a%2B%20%2F") {
                format!("<IsTruncated>false</IsTruncated>{all}")
            } else if request.path.contains("list-type") {
                "<IsTruncated>true</IsTruncated><NextContinuationToken>a+ /</NextContinuationToken>"
                    .into()
            } else {
                return pass_on();
            };
            Reply::ok(format!("<ListBucketResult>{page}</ListBucketResult>"))
        });
        through(&proxy, prune(&repo)).ok();
        let is_kept = |image| repo.has(&v2(image, "info.json"));
        assert_eq!(
            ["v2.20.0", "v2.20.1", "v2.20.2"].map(is_kept),
            [true, false, true]
        );
    });
}

/// The gateway checks a checksum that it is given.
#[test]
fn a_bucket_with_object_lock_gets_a_checksum_with_every_write() {
    with_a_bucket(|gateway| {
        let (repo, files) = (Repo::default(), Scratch::default());
        let proxy = gateway.proxy(|request, pass_on| {
            if request.method == "PUT" && request.header("content-md5").is_none() {
                return error(400, "InvalidRequest", "Content-MD5 is required.");
            }
            pass_on()
        });
        through(&proxy, with_a_disk(&repo, &files)).ok();
        assert_has_the_disk(&repo, &files);
    });
}

#[test]
fn a_cdn_is_told_to_keep_documents_only_briefly() {
    with_a_bucket(|gateway| {
        let (repo, _files) = published();
        let prefix = repo.location().replace("s3://images", "");
        for path in [
            format!("{LISTS}/latest/image.json"),
            v2(IMAGE, "info.json"),
            v2(IMAGE, "measurements.json.sig"),
        ] {
            let served = gateway
                .curl("GET", &format!("{prefix}/{path}"))
                .words("--include")
                .ok();
            assert!(
                served.to_lowercase().contains("cache-control: max-age=60"),
                "{served}"
            );
        }
    });
}
