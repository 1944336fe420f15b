//! `pull` of a zstd disk of 1 GiB from a real registry, against `oras pull` followed by `zstd -d`.

use std::io::Write;

use nodeimage_testkit::registry::Registry;
use nodeimage_testkit::repository::QEMU;
use nodeimage_testkit::{Run, nodeimage, package};

use crate::{MIB, alternate, peak_memory, report, seconds, with_peak_memory};

pub fn large_disk() {
    let registry = Registry::default();
    let (files, mut rng, mut block) = (
        &registry.files,
        fastrand::Rng::with_seed(1),
        vec![0; 1 << 20],
    );
    // A fifth of it is empty, and the rest packs to about half.
    let mut disk = std::fs::File::create(files.path("disk.raw")).unwrap();
    for index in 0..2560 {
        rng.fill(&mut block);
        for byte in &mut block {
            *byte &= if index % 5 == 0 { 0 } else { 0x0f };
        }
        disk.write_all(&block).unwrap();
    }
    let zstd = |words| {
        package("zstd", "zstd")
            .words(words)
            .within(files.path(""))
            .ok()
    };
    zstd("-q -1 disk.raw");
    let (place, size) = (
        format!("{}/os:1", registry.host),
        std::fs::metadata(files.path("disk.raw.zst")).unwrap().len(),
    );
    registry.oras(&format!("push {place} disk.raw.zst")).ok();

    // Neither pays for writing out what the other left in the page cache.
    let clean = || {
        Run::new("sh")
            .args(["-c", "rm -rf own theirs && sync"])
            .within(files.path(""))
            .ok()
    };
    let mut memory = 0.0_f64;
    let own = || {
        clean();
        let pull = nodeimage([
            "pull",
            &format!("oci://{place}"),
            "--signing-intent",
            "unsigned",
            "--output",
            &files.path("own"),
        ]);
        let timed = with_peak_memory(pull.words(QEMU).words(&registry.flags()), files);
        let took = seconds(|| drop(timed.ok()));
        Run::new("cmp")
            .words("own disk.raw")
            .within(files.path(""))
            .ok();
        memory = memory.max(peak_memory(files));
        took
    };
    let theirs = || {
        clean();
        seconds(|| {
            registry.oras(&format!("pull {place} --output theirs")).ok();
            zstd("-q -d theirs/disk.raw.zst");
        })
    };
    let (own, theirs) = alternate(5, own, theirs);
    let detail = format!(
        "{own:.1} s against {theirs:.1} s for {:.0} MiB",
        size as f64 / MIB
    );
    report(
        "pull, times oras pull and zstd -d",
        own / theirs,
        1.0,
        &detail,
    );
    report("pull: peak MiB", memory, 48.0, "");
}
