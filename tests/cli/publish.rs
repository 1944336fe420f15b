//! `publish`, also when it is killed or runs beside another.

use nodeimage_testkit::repository::{AWS, GCP, LISTS, QEMU, measurements, registers, table, v2};
use nodeimage_testkit::{Key, Repo, Run, Scratch, nodeimage, package, sha256};
use serde_json::{Value, json};

const IMAGE: &str = "v2.24.0";

pub fn bare(repo: &Repo, image: &str) -> Run {
    nodeimage(["publish", image, "--repository", &repo.location()])
}

pub fn publish(repo: &Repo, files: &Scratch, image: &str) -> Run {
    let [table, measured] = [("table", table(image)), ("measured", measurements(image))]
        .map(|(name, own)| files.write(&format!("{name}-{image}"), own.to_string()));
    bare(repo, image).args([
        "--lookup-table",
        &table,
        "--measurements",
        &measured,
        "--signing-key",
        &repo.key.private(),
    ])
}

pub fn region(files: &Scratch, region: &str, ami: &str) -> [String; 2] {
    let entry = json!({"csp": "aws", "attestationVariant": "aws-sev-snp", "region": region, "reference": ami});
    [
        "--lookup-table".into(),
        files.write(region, json!({"list": [entry]}).to_string()),
    ]
}

pub fn listed(repo: &Repo) -> Value {
    repo.run("versions").json()["versions"].take()
}

fn a_build_is_published_whole_under_a_pseudo_version() {
    let (repo, files) = (Repo::default(), Scratch::default());
    let per_cloud = |csp: &str, variant| {
        files.write(
            csp,
            json!({"csp": csp, "measurements": registers(IMAGE, variant)}).to_string(),
        )
    };
    let table = files.write(
        "table",
        "gcp: {sev-es: projects/p/global/images/i}\nqemu: {default: 'https://127.0.0.1:1/image.raw'}\n",
    );
    let name = bare(&repo, "v2.25.0")
        .words("--branch feat/x --commit 0744D001AA84ffff --commit-time 2023-09-22T03:12:44+02:00")
        .args([
            "--lookup-table",
            &table,
            "--measurements",
            &per_cloud("gcp", "gcp-sev-es"),
            "--measurements",
            &per_cloud("qemu", "qemu-vtpm"),
        ])
        .args([
            "--sbom",
            &format!("spdx={}", files.write("sbom", "{}")),
            "--raw-image",
            &format!("qemu={}", files.write("raw", "disk")),
        ])
        .args([
            "--metadata",
            &files.write("metadata", "update_frequency: Weekly\n"),
            "--signing-key",
            &repo.key.private(),
        ])
        .ok();
    assert_eq!(
        name,
        "ref/feat-x/stream/nightly/v2.25.0-pre.0.20230922011244-0744d001aa84\n"
    );

    let resolved = repo.resolve(&name, GCP).json();
    assert_eq!(
        (&resolved["measurements"], &resolved["metadata"]),
        (
            &registers(IMAGE, "gcp-sev-es"),
            &json!({"replace_frequency": "weekly"})
        )
    );
    assert_eq!(
        repo.resolve(&name, QEMU).json()["disk"]["digest"],
        format!("sha256:{}", sha256("disk"))
    );
    let folder = format!("constellation/v1/{}/image", name.trim());
    assert!(
        repo.has(&format!("{folder}/sbom.spdx.json"))
            && repo.read(&format!("{folder}/csp/qemu/image.raw")) == b"disk"
    );
    assert!(name.ends_with(&repo.run("versions --ref feat/x").ok()));
}

/// A repository that has the image, and a folder for inputs.
pub fn published() -> (Repo, Scratch) {
    let repo = Repo::default();
    let files = Scratch::default();
    publish(&repo, &files, IMAGE).ok();
    (repo, files)
}

fn nothing_that_is_published_can_change() {
    let (repo, files) = published();
    let before = repo.snapshot("");
    publish(&repo, &files, IMAGE).ok();
    let other = files.write(
        "other",
        measurements("v2.23.0")
            .to_string()
            .replace("v2.23.0", IMAGE),
    );
    bare(&repo, IMAGE)
        .args([
            "--measurements",
            &other,
            "--signing-key",
            &repo.key.private(),
        ])
        .fails("AlreadyPublished");
    bare(&repo, IMAGE)
        .args(region(&files, "eu-west-1", "ami-2"))
        .fails("AlreadyPublished");
    bare(&repo, IMAGE)
        .args(["--signing-key", &Key::default().private()])
        .fails("AlreadyPublished");
    bare(&repo, "v2.24.1")
        .args(["--measurements", &other, "--unsigned"])
        .fails("DocumentMismatch");
    assert_eq!(repo.snapshot(""), before);
}

fn inputs_that_are_incomplete_or_unreadable_change_nothing() {
    let (repo, files) = published();
    let before = repo.snapshot("");
    let gcp_only = files.write(
        "gcp",
        json!({"csp": "gcp", "measurements": registers(IMAGE, "gcp-sev-es")}).to_string(),
    );
    bare(&repo, "v2.24.1")
        .args(["--measurements", &gcp_only])
        .args(region(&files, "a-1", "ami-2"))
        .fails("SignatureMissing");
    bare(&repo, "v2.24.1")
        .args(["--measurements", &gcp_only, "--unsigned"])
        .args(region(&files, "a-1", "ami-2"))
        .fails("MeasurementsMissing");
    bare(&repo, IMAGE)
        .args([
            "--metadata",
            &files.write("metadata", "provided_until: soon"),
        ])
        .fails("InvalidMetadata");
    assert_eq!(repo.snapshot(""), before);
}

fn a_region_can_be_added_without_the_key() {
    let (repo, files) = published();
    bare(&repo, IMAGE)
        .args(region(&files, "us-east-2", "ami-2"))
        .ok();
    assert_eq!(
        repo.resolve(IMAGE, &AWS.replace("eu-west-1", "us-east-2"))
            .json()["reference"],
        "ami-2"
    );
}

fn later_metadata_goes_over_the_published_and_loses_nothing_else() {
    let (repo, files) = (Repo::with(&[IMAGE]), Scratch::default());
    let first = json!({"provided_till": "2030-01-01", "os_distro": "a", "team": "mine"});
    repo.edit_table(IMAGE, |table| table["list"][0]["metadata"] = first);
    let mut later = table(IMAGE);
    later["list"][0]["metadata"] = json!({"provided_until": "2031-01-01"});
    bare(&repo, IMAGE)
        .args(["--lookup-table", &files.write("table", later.to_string())])
        .ok();
    bare(&repo, IMAGE)
        .args([
            "--metadata",
            &files.write("metadata", r#"{"os_version": 22.10}"#),
        ])
        .ok();
    assert_eq!(
        repo.json(&v2(IMAGE, "info.json"))["list"][0]["metadata"],
        json!({"provided_until": "2031-01-01", "os_distro": "a", "os_version": "22.10", "team": "mine"})
    );

    let mut foreign = table(IMAGE);
    foreign["list"][9]["csp"] = json!("newcloud");
    let other = Repo::with(&[IMAGE]);
    let again = || {
        let table = files.write("foreign", foreign.to_string());
        bare(&other, IMAGE)
            .args([
                "--lookup-table",
                &table,
                "--metadata",
                &files.path("metadata"),
            ])
            .ok();
        other.snapshot("")
    };
    assert!(again() == again());

    // A new region gets the values of this run, and one that cannot be read is not passed over in
    // silence.
    later["list"][0]["metadata"] = json!({"provided_until": "31.12.2032"});
    let added = json!({"csp": "aws", "attestationVariant": "aws-sev-snp", "region": "a-1", "reference": "ami-2"});
    later["list"].as_array_mut().unwrap().push(added);
    let run = bare(&repo, IMAGE)
        .args(["--lookup-table", &files.write("table", later.to_string())])
        .succeeds();
    assert!(
        run.stderr
            .contains("InvalidMetadata: provided_until: \"31.12.2032\""),
        "{}",
        run.stderr
    );
    let list = repo.json(&v2(IMAGE, "info.json"))["list"].take();
    assert_eq!(
        (
            &list[10]["metadata"],
            &list[0]["metadata"]["provided_until"]
        ),
        (&list[0]["metadata"], &json!("31.12.2032"))
    );
}

fn a_signature_made_elsewhere_is_published_with_its_exact_bytes() {
    let (repo, files) = (Repo::signed_by(Key::of_cosign(), &[]), Scratch::default());
    let signed = format!("\u{feff}{}\r\n", measurements(IMAGE));
    let inputs = [
        "--measurements",
        &files.write("signed", &signed),
        "--lookup-table",
        &files.write("table", table(IMAGE).to_string()),
    ];
    let with = |key: &Key| {
        bare(&repo, IMAGE).args(inputs).args([
            "--key",
            &key.public(),
            "--signature",
            &files.path("bundle"),
        ])
    };
    files.write(
        "bundle",
        repo.key.cosign_sign(signed.as_bytes(), "--bundle"),
    );
    with(&Key::default()).fails("SignatureInvalid");
    with(&repo.key).ok();
    assert_eq!(
        repo.resolve(IMAGE, GCP).json()["measurementsDigest"],
        format!("sha256:{}", sha256(signed))
    );
    assert!(
        bare(&repo, IMAGE)
            .args(["--signing-key", &repo.key.private()])
            .env("COSIGN_PASSWORD", "wrong")
            .fails("InvalidSpec")
            .contains("does not open")
    );
}

fn publishers_side_by_side_lose_no_version() {
    let (repo, files) = (Repo::default(), Scratch::default());
    let images: Vec<_> = (0..12).map(|patch| format!("v2.24.{patch}")).collect();
    let running: Vec<_> = images
        .iter()
        .rev()
        .map(|image| publish(&repo, &files, image).spawn(&files.path("log")))
        .collect();
    assert!(
        running
            .into_iter()
            .all(|mut process| process.wait().success())
    );
    assert_eq!(listed(&repo), json!(images));
    assert_eq!(
        repo.json(&format!("{LISTS}/latest/image.json"))["version"],
        "v2.24.11"
    );
    assert_eq!(
        nodeimage(["lint", &repo.location(), "--key", &repo.key.public()]).json()["findings"],
        json!([])
    );
}

/// A wrapper that kills its command at one of these system calls: the first, the second and so on.
pub fn killer(calls: &str, step: u32) -> Run {
    package("strace", "strace").words(&format!(
        "-f -qq -o /dev/null -e trace={calls} -e inject={calls}:signal=KILL:when={step}"
    ))
}

/// Kills a command at its first rename or removal, then at its second and so on, each time on a new
/// repository. Whatever is listed must resolve after each kill, and the command must be able to
/// finish the job.
pub fn survives_every_kill(
    prepare: impl Fn(&Repo),
    command: impl Fn(&Repo) -> Run,
    flags: &str,
    finished: &Value,
) {
    for calls in ["rename,renameat", "renameat2", "unlink,unlinkat"] {
        for step in 1.. {
            let repo = Repo::default();
            prepare(&repo);
            let attempt = command(&repo).under(killer(calls, step)).finish();
            for version in listed(&repo).as_array().unwrap() {
                repo.resolve(version.as_str().unwrap(), AWS)
                    .words(flags)
                    .ok();
            }
            for path in repo
                .snapshot("")
                .keys()
                .filter(|path| path.ends_with("/image/info.json"))
            {
                repo.resolve(path.split('/').nth(6).unwrap(), AWS)
                    .words(flags)
                    .ok();
            }
            command(&repo).ok();
            assert_eq!(&listed(&repo), finished);
            if attempt.code == Some(0) {
                assert!(
                    step > 1 || calls != "rename,renameat" || flags.contains("table"),
                    "nothing was killed"
                );
                break;
            }
            assert!(step < 50, "{attempt}");
        }
    }
}

#[test]
fn a_kill_at_any_write_leaves_a_usable_repository() {
    let (files, table_key) = (Scratch::default(), Key::default());
    let old = |repo: &Repo| drop(publish(repo, &files, "v2.23.0").ok());
    survives_every_kill(
        old,
        |repo| publish(repo, &files, IMAGE),
        "",
        &json!(["v2.23.0", IMAGE]),
    );

    let both =
        |repo: &Repo| drop(["v2.23.0", IMAGE].map(|image| publish(repo, &files, image).ok()));
    survives_every_kill(
        both,
        |repo| {
            nodeimage([
                "prune",
                "--keep",
                "1",
                "--delete",
                "--repository",
                &repo.location(),
            ])
        },
        "",
        &json!([IMAGE]),
    );

    let signing = ["--table-signing-key", &table_key.private()];
    let signed = |repo: &Repo| drop(publish(repo, &files, IMAGE).args(signing).ok());
    let extend = |repo: &Repo| {
        bare(repo, IMAGE)
            .args(region(&files, "us-east-2", "ami-2"))
            .args(signing)
    };
    survives_every_kill(
        signed,
        extend,
        &format!("--lookup-table-key {}", table_key.public()),
        &json!([IMAGE]),
    );
}

pub fn raw_image(files: &Scratch, scope: &str, content: &str) -> [String; 2] {
    [
        "--raw-image".into(),
        format!("{scope}={}", files.write(content, content)),
    ]
}

/// A lookup table with an AWS entry for each of these variants and regions.
fn aws_entries(files: &Scratch, entries: &[(&str, Option<&str>)]) -> [String; 2] {
    let entry = |(variant, region): &(&str, Option<&str>)| json!({"csp": "aws", "attestationVariant": variant, "region": region, "reference": "ami-2"});
    let table = json!({"list": entries.iter().map(entry).collect::<Value>()});
    [
        "--lookup-table".into(),
        files.write("more", table.to_string()),
    ]
}

fn one_key_cannot_sign_both_the_table_and_the_measurements() {
    let repo = Repo::default();
    publish(&repo, &Scratch::default(), IMAGE)
        .args(["--table-signing-key", &repo.key.private()])
        .fails("InvalidSpec");
}

fn a_table_that_no_reader_could_use_is_refused() {
    let (repo, files) = published();
    let before = repo.snapshot("");
    for (entry, cause) in [
        (("aws-sev-snp", None), "has no region"),
        (("aws-sev-smp", Some("a-1")), "no entry with a known"),
    ] {
        let message = bare(&repo, IMAGE)
            .args(aws_entries(&files, &[entry]))
            .fails("MalformedDocument");
        assert!(message.contains(cause), "{message}");
    }
    assert_eq!(repo.snapshot(""), before);
}

fn a_raw_image_cannot_hide_the_one_whose_digest_is_signed() {
    let repo = Repo::default();
    let files = Scratch::default();
    publish(&repo, &files, IMAGE)
        .args(raw_image(&files, "aws", "first"))
        .ok();
    let before = repo.snapshot("");
    bare(&repo, IMAGE)
        .args(raw_image(&files, "aws/aws-sev-snp", "second"))
        .fails("DigestMismatch");
    assert_eq!(repo.snapshot(""), before);
}

fn the_signature_of_a_table_is_not_replaced_unasked() {
    let (repo, files) = published();
    publish(&repo, &files, IMAGE)
        .args(["--table-signing-key", &Key::default().private()])
        .ok();
    let before = repo.snapshot("");
    bare(&repo, IMAGE)
        .args(["--table-signing-key", &Key::default().private()])
        .fails("AlreadyPublished");
    assert_eq!(bare(&repo, IMAGE).words("--resign").finish().code, Some(2));
    assert_eq!(repo.snapshot(""), before);
}

fn what_readers_will_pass_over_is_published_with_a_warning() {
    let (repo, files) = published();
    let warnings = bare(&repo, IMAGE)
        .args(aws_entries(
            &files,
            &[("aws-sev-snp", Some("a-1")), ("aws-sev-smp", Some("a-1"))],
        ))
        .args(raw_image(&files, "gcp", "late"))
        .args([
            "--metadata",
            &files.write("metadata", "os_distro: a\nprovided_untill: 2030-01-01"),
        ])
        .succeeds()
        .stderr;
    for cause in ["skip list[1]", "no signature covers", "provided_untill"] {
        assert!(warnings.contains(cause), "{warnings}");
    }
}

fn lint_warns_of_an_entry_that_is_skipped_and_a_signature_that_it_cannot_check() {
    let repo = Repo::with(&[IMAGE]);
    let mut misspelt = table(IMAGE);
    misspelt["list"][9]["csp"] = json!("quemu");
    repo.write_signed(
        &v2(IMAGE, "info.json"),
        misspelt.to_string(),
        &Key::default(),
    );
    let report = nodeimage(["lint", &repo.location(), "--key", &repo.key.public()]).ok();
    for cause in ["readers skip list[9]", "signature is not checked"] {
        assert!(report.contains(cause), "{report}");
    }
}

in_a_folder_and_a_bucket!(
    a_build_is_published_whole_under_a_pseudo_version,
    nothing_that_is_published_can_change,
    inputs_that_are_incomplete_or_unreadable_change_nothing,
    a_region_can_be_added_without_the_key,
    later_metadata_goes_over_the_published_and_loses_nothing_else,
    a_signature_made_elsewhere_is_published_with_its_exact_bytes,
    publishers_side_by_side_lose_no_version,
    one_key_cannot_sign_both_the_table_and_the_measurements,
    a_table_that_no_reader_could_use_is_refused,
    a_raw_image_cannot_hide_the_one_whose_digest_is_signed,
    the_signature_of_a_table_is_not_replaced_unasked,
    what_readers_will_pass_over_is_published_with_a_warning,
    lint_warns_of_an_entry_that_is_skipped_and_a_signature_that_it_cannot_check,
);
