//! A QEMU guest with a real kubelet and containerd.
//!
//! Its network exists only inside QEMU, which drops every packet except those to the addresses
//! below. It joins each connection to one of those to a port of the test on loopback.

use std::fs;
use std::io::{BufRead, BufReader, Write};
use std::os::unix::net::UnixStream;
use std::time::Duration;

use nodeimage_testkit::command::{Process, script};
use nodeimage_testkit::registry::LOGIN;
use nodeimage_testkit::{Run, Scratch, base64, eventually, package, project, tool};
use serde_json::{Value, json};

/// The addresses are from a range that is reserved for documentation.
const NETWORK: &str = "192.0.2.0/24";
/// Without its restriction, QEMU would lead this address to the whole of the host's loopback.
pub const GATEWAY: &str = "192.0.2.2";
const REGISTRY: &str = "192.0.2.10";
const REPOSITORY: &str = "192.0.2.11";
pub const PROXY: &str = "192.0.2.12";
const NODE: &str = "192.0.2.15";
pub const SERVICES: &str = "192.0.2.96/28";
/// The first of the services, which pods find in `KUBERNETES_SERVICE_HOST`.
pub const API_SERVER: &str = "192.0.2.97";
const PODS: [&str; 2] = ["192.0.2.128", "192.0.2.250"];

pub const REGISTRY_NAME: &str = "registry.example.com";
pub const REPOSITORY_NAME: &str = "images.example.com";

/// The ports on loopback that the guest reaches, each as port 443 of an address of its own.
pub struct Ports {
    pub api_server: u16,
    pub registry: u16,
    pub repository: u16,
    pub proxy: u16,
}

/// What the guest needs to join a cluster.
pub struct Credentials {
    /// It has signed the certificates of the API server and the registry.
    pub ca: String,
    pub token: String,
}

pub struct Guest {
    shell: UnixStream,
    qemu: Process,
    _files: Scratch,
}

/// The image that holds a pod's namespaces.
pub fn sandbox_image() -> String {
    format!("{REGISTRY_NAME}/sandbox:1")
}

/// A static busybox, which runs in the guest and on the host.
pub fn busybox() -> String {
    format!("{}/bin/busybox", script("e2e/pod/guest-root", &[]))
}

impl Guest {
    pub fn boot(ports: &Ports, credentials: &Credentials) -> Self {
        let files = Scratch::default();
        write_disk(&files, credentials);

        // The kernel has a driver for NVMe built in, so it needs no initrd.
        let qemu = package("qemu-system-x86_64", "qemu-system-x86")
            .words("-machine q35,accel=tcg -cpu Westmere -smp 2 -m 2048 -nodefaults -no-reboot")
            .words("-display none -serial stdio -serial unix:shell,server=on")
            .words("-kernel root/boot/kernel -append")
            .args(["console=ttyS0 quiet panic=-1 mitigations=off root=/dev/nvme0n1 rootwait rw init=/init"])
            .words("-drive if=none,id=disk,format=raw,cache=unsafe,file=disk")
            .words("-device nvme,drive=disk,serial=1 -device virtio-net-pci,netdev=net,romfile=")
            .args(["-netdev", &network(ports)])
            .within(files.path(""))
            .spawn(&files.path("console"));
        let shell = eventually("QEMU to start", || {
            UnixStream::connect(files.path("shell")).map_err(|_| qemu.log())
        });
        shell
            .set_read_timeout(Some(Duration::from_mins(5)))
            .unwrap();

        let guest = Self {
            shell,
            qemu,
            _files: files,
        };
        if let Err(why) = guest.read_answer() {
            panic!("the guest did not boot: {why}");
        }
        guest
    }

    /// Runs one line of shell as root. Its output is the error if it fails.
    pub fn try_run(&self, command: &str) -> Result<String, String> {
        writeln!(&self.shell, "{command}").map_err(|error| error.to_string())?;
        self.read_answer()
    }

    #[track_caller]
    pub fn run(&self, command: &str) -> String {
        self.try_run(command).unwrap()
    }

    fn read_answer(&self) -> Result<String, String> {
        let mut output = String::new();
        for line in BufReader::new(&self.shell).lines().map_while(Result::ok) {
            match line.strip_prefix("exit code ") {
                Some("0") => return Ok(output.trim().into()),
                Some(_) => return Err(output),
                None => output.extend([&line, "\n"]),
            }
        }
        Err(format!("{output}and then nothing more"))
    }
}

impl Drop for Guest {
    fn drop(&mut self) {
        if std::thread::panicking() {
            let logs = self.try_run("tail -n 30 /var/log/*.log /var/log/pods/*/*/*.log");
            let logs = logs.unwrap_or_else(|partly| partly);
            eprintln!("--- the guest's console\n{}\n{logs}", self.qemu.log());
        }
    }
}

/// The value of QEMU's `-netdev`.
fn network(ports: &Ports) -> String {
    let relay = busybox();
    let mut options = vec![format!("user,id=net,restrict=on,ipv6=off,net={NETWORK}")];
    for (address, port) in [
        (API_SERVER, ports.api_server),
        (REGISTRY, ports.registry),
        (REPOSITORY, ports.repository),
        (PROXY, ports.proxy),
    ] {
        // QEMU would send the relay's complaints to the guest, as if the server had written them.
        options.push(format!(
            "guestfwd=tcp:{address}:443-cmd:sh -c 'exec \"{relay}\" nc 127.0.0.1 {port} 2>/dev/null'"
        ));
    }
    options.join(",")
}

/// Fills the folder `root`, and makes the file `disk` of it.
fn write_disk(files: &Scratch, credentials: &Credentials) {
    Run::new("cp")
        .args([
            "-a",
            &script("e2e/pod/guest-root", &[]),
            &files.path("root"),
        ])
        .ok();
    fs::copy(project("e2e/pod/init"), files.path("root/init")).unwrap();
    fs::copy(tool("kubelet").program(), files.path("root/bin/kubelet")).unwrap();
    fs::create_dir_all(files.path("root/var/log")).unwrap();

    let hosts = format!(
        "127.0.0.1 localhost\n{REGISTRY} {REGISTRY_NAME}\n{REPOSITORY} {REPOSITORY_NAME}\n"
    );
    for (name, content) in [
        ("address", NODE.into()),
        ("hosts", hosts),
        ("resolv.conf", format!("nameserver {NODE}\n")),
        ("passwd", "root:x:0:0::/:/bin/sh\n".into()),
        ("group", "root:x:0:\n".into()),
        ("machine-id", "1".repeat(32)),
        ("ssl/certs/ca-certificates.crt", credentials.ca.clone()),
        ("containerd/config.toml", containerd_config()),
        ("cni/net.d/pods.conflist", cni_config().to_string()),
        ("kubelet.json", kubelet_config().to_string()),
        ("kubeconfig", kubeconfig(credentials).to_string()),
    ] {
        files.write(&format!("root/etc/{name}"), content);
    }
    package("mke2fs", "e2fsprogs")
        .words("-q -t ext4 -O ^has_journal -d root disk 4G")
        .within(files.path(""))
        .ok();
}

/// The node has the registry's login, as nodes in a cloud have for the cloud's own.
fn containerd_config() -> String {
    format!(
        r#"version = 2
[plugins."io.containerd.grpc.v1.cri"]
sandbox_image = "{}"
cni = {{ bin_dir = "/usr/lib/cni" }}
[plugins."io.containerd.grpc.v1.cri".registry.configs."{REGISTRY_NAME}".auth]
auth = "{}"
"#,
        sandbox_image(),
        base64(LOGIN)
    )
}

fn cni_config() -> Value {
    let range = json!({"subnet": NETWORK, "rangeStart": PODS[0], "rangeEnd": PODS[1]});
    let addresses = json!({"type": "host-local", "ranges": [[range]]});
    let bridge = json!({"type": "bridge", "bridge": "cni0", "ipam": addresses});
    json!({"cniVersion": "1.0.0", "name": "pods", "plugins": [bridge]})
}

fn kubelet_config() -> Value {
    json!({
        "apiVersion": "kubelet.config.k8s.io/v1beta1",
        "kind": "KubeletConfiguration",
        "clusterDNS": [NODE],
        "clusterDomain": "cluster.local",
        "enableServer": false,
        "makeIPTablesUtilChains": false,
    })
}

fn kubeconfig(credentials: &Credentials) -> Value {
    let cluster = json!({"server": format!("https://{API_SERVER}"), "certificate-authority-data": base64(&credentials.ca)});
    json!({
        "apiVersion": "v1", "kind": "Config", "current-context": "node",
        "clusters": [{"name": "node", "cluster": cluster}],
        "users": [{"name": "node", "user": {"token": credentials.token}}],
        "contexts": [{"name": "node", "context": {"cluster": "node", "user": "node"}}],
    })
}
