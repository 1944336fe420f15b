//! `measure` of a raw disk of 8 GiB, against `sha256sum` of its kernel image alone.

use nodeimage_testkit::disk::{self, Partition};
use nodeimage_testkit::kernel_image::Program;
use nodeimage_testkit::{Scratch, nodeimage, package};

use crate::{MIB, alternate, report, seconds};

pub fn large_disk() {
    let mut rng = fastrand::Rng::with_seed(1);
    let mut noise = |mebibytes: usize| {
        let mut bytes = vec![0; mebibytes << 20];
        rng.fill(&mut bytes);
        bytes
    };
    // With `.osrel`, this stub makes the initrd of two pieces, which is the most work.
    let image = Program::kernel_image("257", "quiet")
        .with(".osrel", "ID=os")
        .with(
            ".linux",
            Program::default().with(".text", noise(16)).as_linux("6.12"),
        )
        .with(".initrd", noise(112))
        .bytes();
    let files = Scratch::default();
    let disk = files.path("disk.raw");
    let esp = Partition {
        mebibytes: 512,
        format: Some("-F 32 -s 8"),
        ..Partition::esp(&image)
    };
    disk::write(&disk, &[esp, Partition::unformatted(8192 - 514)]);
    let loader = files.write("loader", &image);

    let (own, theirs) = alternate(
        7,
        || seconds(|| drop(nodeimage(["measure", &disk]).ok())),
        || seconds(|| drop(package("sha256sum", "coreutils").args([&loader]).ok())),
    );
    let size = image.len() as f64 / MIB;
    let detail = format!("{own:.2} s against {theirs:.2} s for {size:.0} MiB");
    report("measure, times sha256sum", own / theirs, 3.0, &detail);

    let time = package("time", "time").args(["-f%M"]);
    let timed = nodeimage(["measure", &disk]).under(time).succeeds();
    let kibibytes: f64 = timed.stderr.trim().parse().unwrap();
    report("measure: peak MiB", kibibytes / 1024.0, 48.0, "");
}
