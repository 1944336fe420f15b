//! The command line as whole processes.

use std::fmt::Write;
use std::time::Duration;

use nodeimage_testkit::cluster::{object, repository_spec};
use nodeimage_testkit::repository::{AWS, measurements, table, v2};
use nodeimage_testkit::{Key, Repo, Run, Scratch, Server, command, keys, nodeimage};
use serde_json::json;

use crate::{MIB, alternate, median, report, seconds};

fn time(run: Run) -> f64 {
    seconds(|| drop(run.ok()))
}

pub fn resolve() {
    let repo = Repo::with(&["v2.24.0"]);
    let server = Server::of(&repo.root());
    server.intercept(|_| {
        std::thread::sleep(Duration::from_millis(100));
        None
    });
    let took =
        median((0..11).map(|_| time(repo.run_at(&server.url, "resolve v2.24.0").words(AWS))));
    report(
        "resolve with 100 ms a reply: rounds of requests",
        (took / 0.1).floor(),
        1.0,
        &format!("{:.0} ms", took * 1e3),
    );
}

pub fn verify() {
    let repo = Repo::signed_by(Key::of_cosign(), &["v2.24.0"]);
    let file = repo.path(&v2("v2.24.0", "measurements.json"));
    let args = [
        file.clone(),
        "--key".into(),
        repo.key.public(),
        "--signature".into(),
        format!("{file}.sig"),
    ];
    let cosign = || {
        time(
            keys::cosign()
                .words("verify-blob --insecure-ignore-tlog")
                .args(&args),
        )
    };
    let (own, theirs) = alternate(51, || time(nodeimage(["verify"]).args(&args)), cosign);
    report(
        "verify, times cosign verify-blob",
        own / theirs,
        0.1,
        &format!("{:.1} ms against {:.1} ms", own * 1e3, theirs * 1e3),
    );
}

/// Each input is large enough that its size, not the start of the process, sets the time.
pub fn scaling() {
    let (repo, files) = (Repo::with(&["v2.24.0"]), Scratch::default());
    let table_of = |size: usize| {
        let entry = |index| json!({"csp": "aws", "attestationVariant": "aws-sev-snp", "region": format!("r-{index}"), "reference": "ami-1"});
        let mut table = table("v2.24.0");
        table["list"]
            .as_array_mut()
            .unwrap()
            .extend((0..size).map(entry));
        table.to_string()
    };
    let manifests_of = |size: usize| {
        let mut text = object(
            "NodeImageRepository",
            "default",
            repository_spec("https://r.example", &repo.key),
        )
        .to_string();
        for index in 0..size / 10 {
            write!(
                text,
                "\n---\n{}",
                object(
                    "NodeImage",
                    &format!("n{index}"),
                    json!({"image": "v2.24.0"})
                )
            )
            .unwrap();
        }
        text
    };
    let config_of = |size: usize| {
        let start = "provider: {aws: {region: eu-west-1}}\nattestation: {awsSEVSNP: {}}\ntags:\n"
            .to_owned();
        (0..size).fold(start, |text, index| {
            text + &format!("  tag{index}: value # why\n")
        })
    };
    let inputs = |input: &dyn Fn(usize) -> String| {
        [("small", 2_000), ("large", 20_000)].map(|(name, size)| files.write(name, input(size)))
    };
    let compare = |what: &str, input: &dyn Fn(usize) -> String, run: &dyn Fn() -> Run| {
        compare_times(what, &inputs(input), &|path| run().args([path]));
    };
    compare("lookup table", &table_of, &|| {
        repo.resolve("v2.24.0", AWS).words("--lookup-table")
    });
    // The table is merged into one that has all of it already, which is the most work.
    let measured = files.write("measured", measurements("v2.24.0").to_string());
    let publish = |table: &str| {
        nodeimage([
            "publish",
            "v2.24.0",
            "--unsigned",
            "--measurements",
            &measured,
        ])
        .args([
            "--lookup-table",
            table,
            "--repository",
            &format!("{table}.repository"),
        ])
    };
    let tables = inputs(&table_of);
    for table in &tables {
        publish(table).ok();
    }
    compare_times("published table", &tables, &publish);
    compare("manifests", &manifests_of, &|| {
        nodeimage(["resolve", "--repository", &repo.root()])
            .words(AWS)
            .words("-f")
    });
    compare("config", &config_of, &|| {
        repo.run("export --image v2.24.0 --dry-run --config")
    });
}

/// The second input is ten times the first.
fn compare_times(what: &str, [small, large]: &[String; 2], run: &dyn Fn(&str) -> Run) {
    let (large, small) = alternate(7, || time(run(large)), || time(run(small)));
    let detail = format!("{:.0} ms against {:.0} ms", large * 1e3, small * 1e3);
    report(
        &format!("Ten times the {what}, times the time"),
        large / small,
        15.0,
        &detail,
    );
}

pub fn size() {
    report(
        "Stripped binary, MiB",
        std::fs::metadata(command::binary()).unwrap().len() as f64 / MIB,
        20.0,
        "",
    );
}
