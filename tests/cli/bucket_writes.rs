//! Writing a bucket: kills, lost answers, lost locks, and stores that promise too little.

use std::collections::BTreeSet;
use std::sync::atomic::{AtomicBool, AtomicUsize, Ordering};
use std::sync::{Arc, Mutex};

use nodeimage_testkit::bucket::{Gateway, with_a_bucket};
use nodeimage_testkit::command::Signal;
use nodeimage_testkit::repository::{AWS, LISTS, QEMU, v2};
use nodeimage_testkit::server::Manner;
use nodeimage_testkit::{Key, Reply, Repo, Request, Run, Scratch, Server, nodeimage, until};
use serde_json::{Value, json};

use crate::publish::{bare, listed, publish, published, region};
use crate::pull::noise;

const IMAGE: &str = "v2.24.0";
pub const LOCK: &str = ".nodeimage.lock";

pub fn is_a_change(request: &Request) -> bool {
    ["PUT", "POST", "DELETE"].contains(&request.method.as_str()) && !request.path.ends_with(LOCK)
}

pub fn through(proxy: &Server, run: Run) -> Run {
    run.env("AWS_ENDPOINT_URL", &proxy.url)
}

/// Kills the command when it has made so many changes. Returns false if it ends before that.
fn kill_after(gateway: &Gateway, changes: usize, command: Run) -> bool {
    let seen = Arc::new(AtomicUsize::new(0));
    let counted = seen.clone();
    let proxy = gateway.proxy(move |request, pass_on| {
        if is_a_change(request) && counted.fetch_add(1, Ordering::SeqCst) >= changes {
            return Reply::ok("").manner(Manner::Hang);
        }
        pass_on()
    });
    let files = Scratch::default();
    let mut process = through(&proxy, command).spawn(&files.path("log"));
    until("the command to hang or end", || {
        seen.load(Ordering::SeqCst) > changes || process.has_ended()
    });
    if !process.has_ended() {
        return true;
    }
    assert!(process.wait().success(), "{}", process.log());
    false
}

fn survives_every_kill(
    gateway: &Gateway,
    before: &[&str],
    command: impl Fn(&Repo) -> Run,
    finished: &Value,
) {
    let files = Scratch::default();
    for changes in 0.. {
        let repo = Repo::default();
        for image in before {
            publish(&repo, &files, image).ok();
        }
        if !kill_after(gateway, changes, command(&repo)) {
            assert!(changes > 3, "nothing was killed");
            return;
        }
        for version in listed(&repo).as_array().unwrap() {
            repo.resolve(version.as_str().unwrap(), AWS).ok();
        }
        if repo.has(&v2(IMAGE, "info.json")) {
            repo.resolve(IMAGE, AWS).ok();
        }
        // This saves the wait for the lock, which has a test of its own.
        repo.write(LOCK, "");
        command(&repo).ok();
        assert_eq!(&listed(&repo), finished);
    }
}

#[test]
fn a_kill_at_any_write_leaves_a_usable_bucket() {
    with_a_bucket(|gateway| {
        let files = Scratch::default();
        let both = json!(["v2.23.0", IMAGE]);
        let with_a_disk = |repo: &Repo| {
            publish(repo, &files, IMAGE).args(crate::publish::raw_image(&files, "qemu", "disk"))
        };
        survives_every_kill(gateway, &["v2.23.0"], with_a_disk, &both);

        let source = Repo::default();
        let mirror = |copy: &Repo| {
            source.add_signed_by(IMAGE, &copy.key);
            copy.run_at(&source.root(), "mirror v2.24.0 --to")
                .args([copy.location()])
        };
        survives_every_kill(gateway, &["v2.23.0"], mirror, &both);

        let prune = |repo: &Repo| {
            nodeimage(["prune", "--repository", &repo.location()]).words("--keep 1 --delete")
        };
        survives_every_kill(gateway, &[IMAGE, "v2.25.0"], prune, &json!(["v2.25.0"]));
    });
}

#[test]
fn a_publisher_that_stalls_loses_its_lock_and_undoes_nothing_when_it_wakes() {
    with_a_bucket(|gateway| {
        let (repo, files) = published();
        let is_at_the_list = Arc::new(AtomicBool::new(false));
        let may_go_on = Arc::new(AtomicBool::new(false));
        let proxy = gateway.proxy({
            let is_at_the_list = is_at_the_list.clone();
            let may_go_on = may_go_on.clone();
            move |request, pass_on| {
                if is_a_change(request) && request.path.contains(LISTS) {
                    is_at_the_list.store(true, Ordering::SeqCst);
                    until("the other publisher", || may_go_on.load(Ordering::SeqCst));
                }
                pass_on()
            }
        });
        let mut stalled = through(&proxy, publish(&repo, &files, "v2.24.1"))
            .words("--timeout 5m")
            .spawn(&files.path("log"));
        until("its write of a list", || {
            is_at_the_list.load(Ordering::SeqCst)
        });
        stalled.signal(Signal::STOP);

        let second = publish(&repo, &files, "v2.24.2").succeeds();
        assert!(second.stderr.contains("waiting for another"), "{second}");
        may_go_on.store(true, Ordering::SeqCst);
        stalled.signal(Signal::CONT);
        assert_eq!(stalled.wait().code(), Some(3), "{}", stalled.log());
        assert!(listed(&repo).to_string().contains("v2.24.2"));

        publish(&repo, &files, "v2.24.1").ok();
        assert_eq!(listed(&repo), json!([IMAGE, "v2.24.1", "v2.24.2"]));
    });
}

#[test]
fn a_last_write_that_lands_after_the_lock_is_lost_is_no_success() {
    with_a_bucket(|gateway| {
        let (repo, files) = published();
        let lock = repo.path(LOCK);
        let proxy = gateway.proxy(move |request, pass_on| {
            if is_a_change(request) && request.path.contains("versions/latest") {
                std::fs::write(&lock, "nodeimage another").unwrap();
            }
            pass_on()
        });
        let message =
            through(&proxy, publish(&repo, &files, "v2.24.1")).fails("RepositoryUnavailable");
        assert!(message.contains("taken the lock"), "{message}");
    });
}

#[test]
fn every_write_may_lose_its_first_answer() {
    with_a_bucket(|gateway| {
        let (repo, files) = published();
        let seen = Mutex::new(BTreeSet::new());
        let proxy = gateway.proxy(move |request, pass_on| {
            let reply = pass_on();
            let write = (request.path.clone(), request.body.clone());
            if request.method == "PUT" && seen.lock().unwrap().insert(write) {
                return reply.manner(Manner::Reset);
            }
            reply
        });
        through(&proxy, publish(&repo, &files, "v2.24.1")).ok();
        assert_eq!(listed(&repo), json!([IMAGE, "v2.24.1"]));
        assert_eq!(repo.read(LOCK), b"");
    });
}

#[test]
fn a_write_that_hangs_times_out_or_comes_too_soon_is_tried_again() {
    let faults: [fn() -> Reply; 3] = [
        || Reply::ok("").manner(Manner::Hang),
        || Reply::status(400).body("<Error><Code>RequestTimeout</Code></Error>"),
        || Reply::status(429),
    ];
    with_a_bucket(|gateway| {
        for fault in faults {
            let (repo, files) = published();
            let has_failed = AtomicBool::new(false);
            let proxy = gateway.proxy(move |request, pass_on| {
                if is_a_change(request) && !has_failed.swap(true, Ordering::SeqCst) {
                    return fault();
                }
                pass_on()
            });
            through(&proxy, publish(&repo, &files, "v2.24.1"))
                .words("--timeout 3s")
                .ok();
            assert_eq!(listed(&repo), json!([IMAGE, "v2.24.1"]));
        }
    });
}

#[test]
fn a_store_may_match_only_etags_without_quotes() {
    with_a_bucket(|gateway| {
        let (repo, files) = published();
        let proxy = gateway.proxy(|request, pass_on| match request.header("if-match") {
            Some(etag) if etag.starts_with('"') => Reply::status(412),
            _ => pass_on(),
        });
        through(&proxy, publish(&repo, &files, "v2.24.1")).ok();
        assert_eq!(listed(&repo), json!([IMAGE, "v2.24.1"]));
        assert_eq!(repo.read(LOCK), b"");
    });
}

#[test]
fn a_store_that_ignores_or_lacks_conditions_is_refused_and_stays_as_it_was() {
    with_a_bucket(|gateway| {
        let (repo, files) = published();
        let before = repo.snapshot("");
        for header in ["If-None-Match", "If-Match"] {
            let careless = gateway.proxy(move |request, pass_on| {
                let reply = pass_on();
                if reply.code() == 412 && request.header(&header.to_lowercase()).is_some() {
                    return Reply::ok("").header("etag", "\"1\"");
                }
                reply
            });
            let message =
                through(&careless, publish(&repo, &files, "v2.24.1")).fails("InvalidRepository");
            assert!(message.contains(&format!("ignores {header}")), "{message}");
        }
        let lacking = gateway.proxy(|request, pass_on| match request.method.as_str() {
            "PUT" => Reply::status(501).body("<Error><Code>NotImplemented</Code></Error>"),
            _ => pass_on(),
        });
        let message = through(&lacking, publish(&repo, &files, "v2.24.1")).fails("RequestRefused");
        assert!(message.contains("NotImplemented"), "{message}");
        assert_eq!(repo.snapshot(""), before);
    });
}

#[test]
fn a_signed_table_is_replaced_only_if_the_gap_is_allowed() {
    with_a_bucket(|_| {
        let (repo, files, key) = (Repo::default(), Scratch::default(), Key::default());
        let signing = ["--table-signing-key", &key.private()];
        publish(&repo, &files, IMAGE).args(signing).ok();
        let before = repo.snapshot("");
        let extend = || {
            bare(&repo, IMAGE)
                .args(region(&files, "us-east-2", "ami-2"))
                .args(signing)
        };
        for flags in ["--dry-run", ""] {
            let message = extend().words(flags).fails("AlreadyPublished");
            assert!(message.contains("--allow-gap"), "{message}");
        }
        assert_eq!(repo.snapshot(""), before);

        extend().words("--allow-gap").ok();
        repo.resolve(IMAGE, &AWS.replace("eu-west-1", "us-east-2"))
            .args(["--lookup-table-key", &key.public()])
            .ok();
    });
}

fn table_with_another_region(files: &Scratch) -> String {
    let mut table = nodeimage_testkit::repository::table(IMAGE);
    let added = json!({"csp": "aws", "attestationVariant": "aws-sev-snp", "region": "a-1", "reference": "ami-2"});
    table["list"].as_array_mut().unwrap().push(added);
    files.write("whole", table.to_string())
}

#[test]
fn a_kill_in_the_gap_is_refused_by_readers_and_mended_by_the_next_run() {
    with_a_bucket(|gateway| {
        let (repo, files, key) = (Repo::default(), Scratch::default(), Key::default());
        let signing = ["--table-signing-key", &key.private()];
        publish(&repo, &files, IMAGE).args(signing).ok();
        let extend = || {
            bare(&repo, IMAGE)
                .args(["--lookup-table", &table_with_another_region(&files)])
                .args(signing)
                .words("--allow-gap")
        };
        let resolve = || {
            repo.resolve(IMAGE, AWS)
                .args(["--lookup-table-key", &key.public()])
        };

        assert!(kill_after(gateway, 1, extend()));
        resolve().fails("SignatureInvalid");
        repo.write(LOCK, "");
        extend().words("--resign").ok();
        resolve().ok();
    });
}

#[test]
fn a_table_that_gets_its_first_signature_has_no_gap() {
    with_a_bucket(|gateway| {
        let (repo, files) = published();
        let key = Key::default();
        let extend = bare(&repo, IMAGE)
            .args(["--lookup-table", &table_with_another_region(&files)])
            .args(["--table-signing-key", &key.private(), "--resign"]);
        assert!(kill_after(gateway, 1, extend));
        repo.resolve(IMAGE, AWS)
            .args(["--lookup-table-key", &key.public()])
            .fails("SignatureMissing");
    });
}

#[test]
fn a_mirror_that_is_killed_in_the_gap_is_mended_by_the_same_command() {
    with_a_bucket(|gateway| {
        let (source, copy, key) = (Repo::with(&[IMAGE]), Scratch::default(), Key::default());
        let path = v2(IMAGE, "info.json");
        let run_at = |location: &str, words: &str| {
            source
                .run_at(location, words)
                .args(["--lookup-table-key", &key.public()])
        };
        let refresh = || {
            run_at(&source.root(), "mirror v2.24.0 --refresh --allow-gap")
                .args(["--to", &copy.location()])
        };
        let resolve = || run_at(&copy.location(), "resolve v2.24.0").words(AWS);
        source.write_signed(&path, source.read(&path), &key);
        refresh().ok();

        source.edit_table(IMAGE, |table| {
            table["list"][0]["metadata"] = json!({"os_distro": "a"});
        });
        source.write_signed(&path, source.read(&path), &key);
        assert!(kill_after(gateway, 1, refresh()));
        resolve().fails("SignatureInvalid");
        copy.write(LOCK, "");
        refresh().ok();
        resolve().ok();
    });
}

#[test]
fn a_disk_goes_up_in_parts_and_a_failed_upload_leaves_none() {
    with_a_bucket(|gateway| {
        let (repo, files) = (Repo::default(), Scratch::default());
        let disk = noise(1_000_003).repeat(12);
        let with_the_disk = || {
            let path = files.write("disk", &disk);
            publish(&repo, &files, IMAGE).args(["--raw-image", &format!("qemu={path}")])
        };
        let failing = gateway.proxy(|request, pass_on| {
            if request.path.contains("partNumber=3") {
                return Reply::status(503);
            }
            pass_on()
        });
        through(&failing, with_the_disk()).fails("RepositoryUnavailable");
        assert!(repo.snapshot("constellation").is_empty());
        let uploads = gateway.curl("GET", "?uploads=").ok();
        assert!(!uploads.contains("<Upload>"), "{uploads}");

        let proxy = gateway.proxy(|_, pass_on| pass_on());
        through(&proxy, with_the_disk()).ok();
        let requests = proxy.requests();
        let parts = requests
            .iter()
            .filter(|own| own.path.contains("partNumber"));
        assert_eq!(parts.count(), 3);
        repo.run("pull v2.24.0")
            .words(QEMU)
            .args(["--output", &files.path("pulled")])
            .ok();
        assert!(files.read("pulled") == disk);
    });
}

#[test]
fn keys_that_expire_during_a_mirror_do_not_pass_for_missing_sboms() {
    with_a_bucket(|gateway| {
        let (source, copy) = (Repo::with(&[IMAGE]), Scratch::default());
        let has_expired = AtomicBool::new(false);
        let proxy = gateway.proxy(move |request, pass_on| {
            has_expired.fetch_or(request.path.contains("sbom"), Ordering::SeqCst);
            if has_expired.load(Ordering::SeqCst) {
                return Reply::status(400).body("<Error><Code>ExpiredToken</Code></Error>");
            }
            pass_on()
        });
        let mirror = source.run_at(&source.location(), "mirror v2.24.0 --to");
        let message = through(&proxy, mirror.args([copy.path("")])).fails("Unauthorized");
        assert!(message.contains("ExpiredToken"), "{message}");
    });
}

#[test]
fn a_key_that_is_no_path_matters_only_among_the_images() {
    with_a_bucket(|gateway| {
        let (repo, _files) = published();
        let prefix = repo.location().replace("s3://images/", "");
        let lint_with = |path: &str| {
            let key = format!("{prefix}/{path}");
            // The gateway keeps its objects as files, and so cannot hold such a key.
            let proxy = gateway.proxy(move |request, pass_on| {
                let asked = request.path.replace("%2F", "/");
                match asked.split_once("prefix=") {
                    Some((_, listed)) if key.starts_with(listed) => Reply::ok(format!(
                        "<ListBucketResult><IsTruncated>false</IsTruncated><Contents><Key>{key}</Key><Size>1</Size>\
                         <LastModified>2026-01-01T00:00:00Z</LastModified></Contents></ListBucketResult>"
                    )),
                    _ => pass_on(),
                }
            });
            let lint = nodeimage(["lint", &repo.location(), "--key", &repo.key.public()]);
            through(&proxy, lint).finish()
        };
        assert_eq!(lint_with("logs//a.txt").code, Some(0));
        let refused = lint_with("constellation//a.txt");
        assert_eq!(refused.code, Some(1), "{refused}");
        assert!(refused.stderr.contains("constellation//a.txt"), "{refused}");
    });
}

#[test]
fn the_marker_of_a_folder_is_no_file() {
    with_a_bucket(|gateway| {
        let (repo, files) = published();
        publish(&repo, &files, "v2.24.1").ok();
        let prefix = repo.location().replace("s3://images", "");
        gateway
            .curl("PUT", &format!("{prefix}/{}", v2(IMAGE, "notes/")))
            .words("--header content-length:0")
            .ok();
        nodeimage(["prune", "--repository", &repo.location()])
            .words("--keep 1 --delete")
            .ok();
        nodeimage(["lint", &repo.location(), "--key", &repo.key.public()]).ok();
        assert_eq!(listed(&repo), json!(["v2.24.1"]));
    });
}
