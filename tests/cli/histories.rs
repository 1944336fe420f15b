//! Streams that are long, or whose first number is a date.

use nodeimage_testkit::bucket::with_a_bucket;
use nodeimage_testkit::cluster::{object, repository_spec};
use nodeimage_testkit::repository::{GCP, LISTS};
use nodeimage_testkit::{Reply, Repo, Run, Scratch, Server, nodeimage};
use serde_json::{Value, json};

use crate::bucket_writes::through;
use crate::publish::{listed, publish};

const DATES: [&str; 3] = ["v20261101.0.0", "v20261115.0.0", "v20261201.0.0"];

fn majors() -> String {
    format!("{LISTS}/majors/image.json")
}

fn by_date() -> (Repo, Scratch) {
    let (repo, files) = (Repo::default(), Scratch::default());
    for image in DATES {
        publish(&repo, &files, image).ok();
    }
    (repo, files)
}

fn lint(repo: &Repo) -> Run {
    nodeimage(["lint", &repo.location(), "--key", &repo.key.public()])
}

/// The check of a NodeImage that tracks a range.
fn track(repo: &Repo, location: &str, range: &str, revoked: &[&str]) -> Run {
    let mut spec = repository_spec("https://images.test", &repo.key);
    spec["revokedImages"] = revoked
        .iter()
        .map(|image| json!({"image": image}))
        .collect();
    let manifests = format!(
        "{}\n---\n{}",
        object("NodeImageRepository", "default", spec),
        object(
            "NodeImage",
            "workers",
            json!({"track": {"versions": range}})
        )
    );
    nodeimage(["resolve", "-f", "-", "--repository", location])
        .words(GCP)
        .input(manifests)
}

#[track_caller]
fn assert_takes(check: Run, version: &str) {
    let table = check.ok();
    assert!(table.contains(&format!(" {version} ")), "{table}");
}

fn dates_are_listed_tracked_mirrored_and_pruned() {
    let (repo, _files) = by_date();
    assert_eq!(listed(&repo), json!(DATES));
    assert_takes(track(&repo, &repo.location(), "*", &[]), DATES[2]);
    assert_takes(track(&repo, &repo.location(), "*", &[DATES[2]]), DATES[1]);
    assert_takes(track(&repo, &repo.location(), "<20261115", &[]), DATES[0]);

    let copy = Scratch::default();
    repo.run("mirror --versions >=20260101 --to")
        .args([copy.location()])
        .ok();
    assert_eq!(
        copy.snapshot("constellation"),
        repo.snapshot("constellation")
    );

    nodeimage(["prune", "--repository", &repo.location()])
        .words("--keep 2 --delete")
        .ok();
    assert_eq!(listed(&repo), json!(DATES[1..]));
    assert_eq!(
        repo.json(&majors())["versions"],
        json!(["v20261115", "v20261201"])
    );
    assert!(!lint(&repo).succeeds().to_string().contains("majors"));
}

#[test]
fn a_missing_list_of_majors_is_warned_of_only_where_guesses_may_fall_short() {
    let (repo, _files) = by_date();
    repo.remove(&majors());
    let warns = |run: Run| run.succeeds().to_string().contains("no list of its majors");
    let copy = Scratch::default();
    assert!(warns(lint(&repo)));
    assert!(warns(repo.run("versions")));
    assert!(warns(
        repo.run("mirror --versions >=20260101 --to")
            .args([copy.path("")])
    ));
    let message = track(&repo, &repo.root(), "*", &[DATES[2]]).fails("ImageRevoked");
    assert!(message.contains("no list of its majors"), "{message}");
    assert!(!warns(repo.run("versions --versions 20261101")));

    let small = Repo::with(&["v2.24.0"]);
    small.list(&["v2.24.0"]);
    assert!(!warns(lint(&small)) && !warns(small.run("versions")));
}

#[test]
fn any_write_brings_a_missing_list_of_majors_also_one_to_another_stream() {
    let (repo, files) = by_date();
    let list = repo.read(&majors());
    let source = Repo::with(&["stream/debug/v2.0.0"]);
    for write in [
        publish(&repo, &files, DATES[0]),
        publish(&repo, &files, "stream/debug/v1.0.0"),
        source
            .run("mirror stream/debug/v2.0.0 --to")
            .args([repo.root()]),
        nodeimage(["prune", "--repository", &repo.root()])
            .words("--image stream/debug/v1.0.0 --delete"),
        nodeimage(["prune", "--repository", &repo.root(), "--delete"]),
    ] {
        repo.remove(&majors());
        write.ok();
        assert_eq!(repo.read(&majors()), list);
    }
}

#[test]
fn a_list_of_majors_that_is_out_of_date_is_an_error_of_lint_and_hides_no_newest() {
    let (repo, _files) = by_date();
    let mut list = repo.json(&majors());
    list["versions"] = json!(["v20261101"]);
    repo.write(&majors(), list.to_string());
    let linted = lint(&repo).finish();
    assert!(
        linted.code == Some(1) && linted.to_string().contains("majors/image.json disagrees"),
        "{linted}"
    );
    assert_takes(track(&repo, &repo.root(), "*", &[]), DATES[2]);
    assert!(
        repo.run("versions")
            .succeeds()
            .stderr
            .contains("may be missed")
    );
}

#[test]
fn a_server_that_denies_what_it_lacks_needs_no_list_of_majors() {
    let repo = Repo::with(&["v2.24.0"]);
    repo.list(&["v2.24.0"]);
    let server = Server::of(&repo.root());
    server.intercept(|request| request.path.contains("majors").then(|| Reply::status(403)));
    let versions = repo
        .run_at(&server.url, "versions")
        .env("NODEIMAGE_BEARER_TOKEN", "token");
    assert_eq!(versions.ok(), "v2.24.0\n");
}

/// Lists a build for each number, and has only the image of one.
fn with_builds(last: u64, published: &str) -> Repo {
    let repo = Repo::with(&[published]);
    let write = |path: &str, versions: Value| {
        repo.write(
            &format!("{LISTS}/{path}/image.json"),
            json!({"versions": versions}).to_string(),
        );
    };
    for build in 1..=last {
        write(&format!("major/v{build}"), json!([format!("v{build}.0")]));
        write(
            &format!("minor/v{build}.0"),
            json!([format!("v{build}.0.0")]),
        );
    }
    write(
        "majors",
        (1..=last).map(|build| format!("v{build}")).collect(),
    );
    repo
}

#[test]
fn all_of_many_builds_are_listed_and_a_range_reads_only_the_newest() {
    let repo = with_builds(500, "v500.0.0");
    assert_eq!(listed(&repo).as_array().unwrap().len(), 500);
    let server = Server::of(&repo.root());
    assert_takes(track(&repo, &server.url, "*", &[]), "v500.0.0");
    assert!(server.requests().len() < 200, "{}", server.requests().len());
}

#[test]
fn no_number_of_revoked_versions_hides_an_older_one() {
    let patches: Vec<_> = (0..80)
        .rev()
        .map(|patch| format!("v2.20.{patch}"))
        .collect();
    let patches: Vec<_> = patches.iter().map(String::as_str).collect();
    let repo = Repo::with(&["v2.20.9"]);
    repo.list(&patches);
    assert_takes(
        track(&repo, &repo.root(), "~2.20", &patches[..70]),
        "v2.20.9",
    );
    let message = track(&repo, &repo.root(), "~2.20", &[]).fails("ImageNotFound");
    assert!(message.contains("none of the 64 newest"), "{message}");

    let builds: Vec<_> = (101..=200).map(|build| format!("v{build}.0.0")).collect();
    let builds: Vec<_> = builds.iter().map(String::as_str).collect();
    let repo = with_builds(200, "v100.0.0");
    assert_takes(track(&repo, &repo.root(), "*", &builds), "v100.0.0");
}

#[test]
fn the_requests_of_a_mirror_and_a_prune_grow_no_faster_than_the_history() {
    with_a_bucket(|gateway| {
        let requests_for = |minors: usize| {
            let versions: Vec<_> = (0..minors)
                .rev()
                .map(|minor| format!("v2.{minor}.0"))
                .collect();
            let versions: Vec<_> = versions.iter().map(String::as_str).collect();
            let (source, copy) = (Repo::with(&versions), Scratch::default());
            source.list(&versions);
            let mirror = source
                .run_at(&source.root(), "mirror --versions * --to")
                .args([copy.location()]);
            let prune =
                nodeimage(["prune", "--repository", &copy.location()]).words("--keep 1 --delete");
            [mirror, prune].map(|command| {
                let proxy = gateway.proxy(|_, pass_on| pass_on());
                through(&proxy, command).ok();
                proxy.requests().len()
            })
        };
        let (few, many) = (requests_for(5), requests_for(25));
        assert!(
            many[0] <= 6 * few[0] && many[1] <= 6 * few[1],
            "{few:?} {many:?}"
        );
    });
}

in_a_folder_and_a_bucket!(dates_are_listed_tracked_mirrored_and_pruned);
