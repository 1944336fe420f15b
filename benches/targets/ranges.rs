//! `pull` and `mirror --raw-images` from a server that limits each connection, against curl.

use nodeimage_testkit::bucket::with_a_bucket;
use nodeimage_testkit::repository::QEMU;
use nodeimage_testkit::server::Manner;
use nodeimage_testkit::{Pki, Reply, Repo, Run, Scratch, Server, package, sha256};
use serde_json::json;

use crate::{median, peak_memory, report, seconds, with_peak_memory};

const DISK_BYTES: usize = 512 << 20;
const BYTES_A_SECOND: usize = 16 << 20;
const DISK_PATH: &str = "/constellation/v1/ref/-/stream/stable/v2.24.0/image/csp/qemu/image.raw";

pub fn limited_connections() {
    let mut disk = vec![0; DISK_BYTES];
    fastrand::Rng::with_seed(1).fill(&mut disk);
    let files = Scratch::default();
    files.write("unpacked", &disk);
    // Noise stays as large when it is packed, and unpacking adds to the memory that a pull needs.
    let disk = zstd::encode_all(disk.as_slice(), 3).unwrap();
    let repo = Repo::with(&["v2.24.0"]);
    repo.edit_measurements("v2.24.0", |document| {
        document["list"][8]["diskDigest"] = json!(format!("sha256:{}", sha256(&disk)));
    });
    let pki = Pki::default();
    let server = Server::with_tls(&repo.root(), &pki, false);
    server.intercept(move |request| {
        let limited =
            || Reply::part_of(&disk, "\"1\"", request).manner(Manner::Limited(BYTES_A_SECOND));
        (request.path == DISK_PATH).then(limited)
    });

    let curl = package("curl", "curl")
        .args([
            "--fail",
            "--silent",
            "--cacert",
            &pki.ca(),
            "--output",
            &files.path("curl"),
        ])
        .args([format!("{}{DISK_PATH}", server.url)]);
    let theirs = seconds(|| drop(curl.ok()));

    for (name, words) in [
        ("pull", format!("pull v2.24.0 {QEMU} --output")),
        (
            "mirror --raw-images",
            "mirror v2.24.0 --raw-images --csp qemu --to".into(),
        ),
    ] {
        let mut memory = 0.0_f64;
        let own = median((0..3).map(|_| {
            let out = Scratch::default();
            let command =
                repo.run_at(&server.url, &words)
                    .args([&out.path("own"), "--ca-file", &pki.ca()]);
            let took = seconds(|| drop(with_peak_memory(command, &out).ok()));
            let compare = if name == "pull" {
                [out.path("own"), files.path("unpacked")]
            } else {
                [out.path(&format!("own{DISK_PATH}")), files.path("curl")]
            };
            Run::new("cmp").args(compare).ok();
            memory = memory.max(peak_memory(&out));
            took
        }));
        let detail = format!(
            "{own:.1} s against {theirs:.1} s, {:.1} times as fast",
            theirs / own
        );
        report(
            &format!("{name} at 16 MiB/s a connection, times curl"),
            own / theirs,
            0.33,
            &detail,
        );
        report(&format!("{name} in ranges: peak MiB"), memory, 48.0, "");
    }

    with_a_bucket(|_| {
        let copy = Scratch::default();
        let mirror = repo
            .run_at(&server.url, "mirror v2.24.0 --raw-images --csp qemu --to")
            .args([&copy.location(), "--ca-file", &pki.ca()]);
        with_peak_memory(mirror, &files).ok();
        Run::new("cmp")
            .args([copy.path(&DISK_PATH[1..]), files.path("curl")])
            .ok();
    });
    report(
        "mirror into a bucket: peak MiB",
        peak_memory(&files),
        48.0,
        "",
    );
}
