//! `measure` of a raw disk of 8 GiB, against `sha256sum` of its kernel image alone.

use nodeimage_testkit::command::script;
use nodeimage_testkit::disk::{self, Partition};
use nodeimage_testkit::initrd::{archive, packed};
use nodeimage_testkit::kernel_image::Program;
use nodeimage_testkit::{Scratch, nodeimage, package};

use crate::{MIB, alternate, report, seconds};

const INITRD_BYTES: usize = 112 << 20;

pub fn large_disk() {
    // It must be unpacked, so it has real files: copies of a stock systemd, as many as fill it.
    let system = archive(&script("e2e/tools/chain-parts", &["system", "trixie"]));
    let initrd = |packer| {
        let member = packed(packer, &system);
        member.repeat(INITRD_BYTES / member.len())
    };
    let with_zstd = initrd("zstd -19");
    time("alone", &kernel_image("257", &with_zstd), Partition::esp);
    for stub in ["257", "262"] {
        time(
            &format!("stub {stub} behind both loaders"),
            &kernel_image(stub, &with_zstd),
            |image| {
                Partition::esp(&Program::shim("16.1", 1))
                    .with("EFI/BOOT/grubx64.efi", Program::systemd_boot(stub).bytes())
                    .with("EFI/Linux/os.efi", image)
            },
        );
    }
    for packer in ["gzip", "xz"] {
        time(
            &format!("packed with {packer}"),
            &kernel_image("257", &initrd(packer)),
            Partition::esp,
        );
    }
}

/// With `.osrel`, stub 257 makes the initrd of two pieces, which is the most work.
fn kernel_image(stub: &str, initrd: &[u8]) -> Vec<u8> {
    let mut code = vec![0; 16 << 20];
    fastrand::Rng::with_seed(1).fill(&mut code);
    Program::kernel_image(stub, "quiet")
        .with(".osrel", "ID=os")
        .with(
            ".linux",
            Program::default().with(".text", code).as_linux("6.12"),
        )
        .with(".initrd", initrd)
        .bytes()
}

fn time(case: &str, image: &[u8], with_its_loaders: impl Fn(&[u8]) -> Partition) {
    let files = Scratch::default();
    let disk = files.path("disk.raw");
    let esp = Partition {
        mebibytes: 512,
        format: Some("-F 32 -s 8"),
        ..with_its_loaders(image)
    };
    disk::write(&disk, &[esp, Partition::unformatted(8192 - 514)]);
    let alone = files.write("image", image);
    let measure = || nodeimage(["measure", &disk]);

    let (own, theirs) = alternate(
        7,
        || seconds(|| drop(measure().ok())),
        || seconds(|| drop(package("sha256sum", "coreutils").args([&alone]).ok())),
    );
    let size = image.len() as f64 / MIB;
    let detail = format!("{own:.2} s against {theirs:.2} s for {size:.0} MiB");
    report(
        &format!("measure, {case}: times sha256sum"),
        own / theirs,
        3.0,
        &detail,
    );

    let timed = measure()
        .under(package("time", "time").args(["-f%M"]))
        .succeeds();
    let kibibytes: f64 = timed.stderr.lines().last().unwrap().parse().unwrap();
    report(
        &format!("measure, {case}: peak MiB"),
        kibibytes / 1024.0,
        48.0,
        "",
    );
}
