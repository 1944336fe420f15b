//! What a refused command leaves behind, and what the next run makes of a killed one's remains.

use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};

use nodeimage_testkit::bucket::with_a_bucket;
use nodeimage_testkit::repository::GCP;
use nodeimage_testkit::server::Manner;
use nodeimage_testkit::{Key, Reply, Repo, Run, Scratch, Server, until};

use crate::bucket_writes::{LOCK, is_a_change, through};
use crate::hosted_registries::{Registries, is_an_upload};
use crate::publish::{killer, publish, published, raw_image};

const IMAGE: &str = "v2.24.0";

/// What `find` prints for some tests, below a folder.
fn find(folder: &Scratch, tests: &str) -> String {
    Run::new("find")
        .args([folder.path("")])
        .words("-mindepth 1")
        .words(tests)
        .ok()
}

#[test]
fn a_refused_mirror_leaves_no_folder_and_no_lock() {
    let (source, out) = (Repo::default(), Scratch::default());
    source.add_signed_by(IMAGE, &Key::default());
    for place in ["", "new/copy"] {
        source
            .run("mirror v2.24.0 --to")
            .args([out.path(place)])
            .fails("SignatureInvalid");
        assert_eq!(find(&out, ""), "");
    }
}

#[test]
fn a_writer_that_waited_for_a_refused_one_makes_the_folder_again() {
    let (source, out) = (Repo::with(&[IMAGE]), Scratch::default());
    let may_go_on = Arc::new(AtomicBool::new(false));
    let empty = Server::answering({
        let may_go_on = may_go_on.clone();
        move |_| {
            until("the second writer", || may_go_on.load(Ordering::SeqCst));
            Reply::status(404)
        }
    });
    let mirror = |from: &str, log: &str| {
        source
            .run_at(from, "mirror v2.24.0 --to")
            .args([out.path("copy")])
            .spawn(&out.path(log))
    };
    let mut refused = mirror(&empty.url, "first");
    until("the first writer", || !empty.requests().is_empty());
    let mut waiting = mirror(&source.root(), "second");
    until("its wait", || waiting.log().contains("waiting for another"));
    may_go_on.store(true, Ordering::SeqCst);
    assert_eq!(
        (refused.wait().code(), waiting.wait().code()),
        (Some(1), Some(0))
    );
    assert_eq!(out.read(&format!("copy/{LOCK}")), b"");
}

#[test]
fn the_next_writer_clears_what_a_killed_one_left_of_another_image() {
    for step in 1..=4 {
        let (repo, files) = published();
        repo.write("constellation/.notes/mine", "");
        let with_a_disk = publish(&repo, &files, "v2.25.0").args(raw_image(&files, "qemu", "disk"));
        with_a_disk
            .under(killer("rename,renameat,renameat2", step))
            .finish();
        let litter = "-name .nodeimage-tmp-* -o -type d -empty";
        assert_ne!(find(&repo, litter), "");

        publish(&repo, &files, "v2.24.1").ok();
        assert_eq!(find(&repo, litter), "");
        assert!(repo.has("constellation/.notes/mine"));
    }
}

#[test]
fn the_next_export_clears_the_half_written_file_of_a_killed_one() {
    let (repo, out) = (Repo::with(&[IMAGE]), Scratch::default());
    let config = out.write(
        "conf.yaml",
        "provider:\n  gcp: {}\nattestation:\n  gcpSEVES: {}\n",
    );
    let export = || {
        repo.run("export --image v2.24.0 --config")
            .args([&config])
            .words(GCP)
            .within(out.path(""))
    };
    export()
        .under(killer("rename,renameat,renameat2", 1))
        .finish();
    assert_ne!(find(&out, "-name .nodeimage-tmp-*"), "");
    export().ok();
    assert_eq!(find(&out, "-name .nodeimage-tmp-*"), "");
}

#[test]
fn a_staging_folder_is_cleared_once_its_command_is_killed_and_not_before() {
    let temporary = Scratch::default();
    temporary.write("nodeimage-notes/mine", "");
    let staging = || find(&temporary, "-maxdepth 1 -name nodeimage-staging-*");
    let in_tmpdir = |run: Run| run.env("TMPDIR", temporary.path(""));
    let hang = || Reply::ok("").manner(Manner::Hang);

    let stuck = Registries::behind(move |request, _| is_an_upload(request).then(hang));
    let process = in_tmpdir(stuck.mirror()).spawn(&stuck.files.path("log"));
    until("the upload", || {
        stuck.destination.requests().iter().any(is_an_upload)
    });
    let working = Registries::behind(|_, _| None);
    in_tmpdir(working.mirror()).ok();
    assert_ne!(staging(), "");
    drop(process);
    in_tmpdir(working.mirror()).ok();
    assert_eq!(staging(), "");

    with_a_bucket(|gateway| {
        let (repo, files) = published();
        let proxy = gateway.proxy(move |request, pass_on| {
            if is_a_change(request) {
                hang()
            } else {
                pass_on()
            }
        });
        let next = || in_tmpdir(publish(&repo, &files, "v2.24.1"));
        let process = through(&proxy, next()).spawn(&files.path("log"));
        until("a write", || proxy.requests().iter().any(is_a_change));
        drop(process);
        assert_ne!(staging(), "");
        repo.write(LOCK, "");
        next().ok();
        assert_eq!(staging(), "");
    });
    assert!(temporary.has("nodeimage-notes/mine"));
}
