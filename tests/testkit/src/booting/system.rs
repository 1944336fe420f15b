//! A stock systemd, as an initrd that copies itself into a root file system in memory and hands over to that.

use std::os::unix::fs::symlink;

use super::{Chain, REPORT};
use crate::command::script;
use crate::initrd::{archive, packed};
use crate::{Scratch, package};

pub const COMMAND_LINE: &str =
    "root=tmpfs systemd.unit=report.service systemd.firstboot=0 systemd.show_status=error";

const ON_THE_CONSOLE: &str = "Type=oneshot\nStandardOutput=tty\nTTYPath=/dev/console\n";
const COPY_TO_THE_ROOT: &str = "cd /; /busybox cp -a bin busybox etc lib lib64 report sbin usr var /sysroot; /busybox rm /sysroot/etc/initrd-release";

/// The console shows the registers with the labels `initrd` and `host`, and at last systemd's own log of events.
pub fn initrd(chain: Chain, masked_units: &[&str]) -> Vec<u8> {
    let tree = Scratch::default();
    let system = script("e2e/tools/chain-parts", &["system", chain.systemd.suite()]);
    package("cp", "coreutils")
        .args(["--archive", &format!("{system}/."), &tree.path("")])
        .ok();
    chain.add_init(&tree, "exec /usr/lib/systemd/systemd\n");
    for folder in ["bin", "lib", "lib64", "sbin"] {
        if !tree.has(folder) {
            symlink(format!("usr/{folder}"), tree.path(folder)).unwrap();
        }
    }

    for file in ["etc/initrd-release", "usr/lib/os-release"] {
        tree.write(file, "ID=test\n");
    }
    tree.write("etc/machine-id", "");
    tree.write("report", REPORT);

    tree.write(
        "etc/systemd/system/hand-over.service",
        format!(
            "[Unit]\nAfter=sysroot.mount\nBefore=initrd-parse-etc.service initrd.target\n[Service]\n{ON_THE_CONSOLE}RemainAfterExit=yes\n\
             ExecStart=/busybox sh /report initrd\nExecStart=/busybox sh -c '{COPY_TO_THE_ROOT}'\n"
        ),
    );
    tree.write(
        "etc/systemd/system/initrd.target.d/test.conf",
        "[Unit]\nRequires=hand-over.service\n",
    );
    // Only `basic.target` puts the phases sysinit and ready in order, and every ordinary boot has that.
    tree.write(
        "etc/systemd/system/report.service",
        format!(
            "[Unit]\nRequires=basic.target\nAfter=systemd-pcrphase.service\n[Service]\n{ON_THE_CONSOLE}ExecStart=/busybox sh /report host\n\
             ExecStart=-/busybox cat /run/log/systemd/tpm2-measure.log\nExecStart=/busybox poweroff -f\n"
        ),
    );
    for unit in masked_units {
        symlink(
            "/dev/null",
            tree.path(&format!("etc/systemd/system/{unit}")),
        )
        .unwrap();
    }
    packed("zstd", &archive(&tree.path("")))
}
