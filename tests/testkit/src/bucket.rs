//! A real S3 server, the Versity gateway. It checks signatures, policies and conditions, and keeps
//! each object as a file.

use std::cell::RefCell;
use std::path::{Path, PathBuf};
use std::rc::Rc;

use reqwest::blocking::Client;

use crate::command::Process;
use crate::{Reply, Request, Run, Scratch, Server, free_port, package, sha256, text, tool, until};

pub const BUCKET: &str = "images";
pub const REGION: &str = "eu-central-1";
pub const ACCESS_KEY: &str = "publisher";
pub const SECRET_KEY: &str = "secret/of+the+publisher";

/// The gateway also serves its bucket below this name.
pub const VIRTUAL_DOMAIN: &str = "s3.localhost";

thread_local! {
    static CURRENT: RefCell<Option<Rc<Gateway>>> = const { RefCell::new(None) };
}

pub struct Gateway {
    pub url: String,
    _process: Process,
    files: Scratch,
}

/// Runs a test beside a gateway. Meanwhile each new [`Scratch`] is also a prefix in its bucket, which
/// [`Scratch::location`] then names, and each `nodeimage` has the variables to reach it.
pub fn with_a_bucket(test: impl FnOnce(&Gateway)) {
    let gateway = Rc::new(Gateway::start());
    CURRENT.set(Some(gateway.clone()));
    let outcome = std::panic::catch_unwind(std::panic::AssertUnwindSafe(|| test(&gateway)));
    CURRENT.set(None);
    if let Err(panic) = outcome {
        std::panic::resume_unwind(panic);
    }
}

pub(crate) fn current() -> Option<Rc<Gateway>> {
    CURRENT.with_borrow(Clone::clone)
}

impl Gateway {
    fn start() -> Self {
        let files = Scratch::default();
        for folder in ["buckets", "users"] {
            std::fs::create_dir(files.path(folder)).unwrap();
        }
        let address = format!("127.0.0.1:{}", free_port());
        let process = tool("versitygw")
            .words(&format!(
                "--port {address} --access {ACCESS_KEY} --secret {SECRET_KEY} --region {REGION}"
            ))
            .args([
                "--keep-alive",
                "--virtual-domain",
                VIRTUAL_DOMAIN,
                "--iam-dir",
                &files.path("users"),
                "posix",
                &files.path("buckets"),
            ])
            .spawn(&files.path("log"));
        until("the gateway", || {
            std::net::TcpStream::connect(&address).is_ok()
        });
        let gateway = Self {
            url: format!("http://{address}"),
            _process: process,
            files,
        };
        gateway.curl("PUT", "").ok();
        gateway
    }

    /// A request that curl signs as the bucket's owner. `rest` follows the bucket's name in the URL.
    pub fn curl(&self, method: &str, rest: &str) -> Run {
        package("curl", "curl")
            .words(&format!(
                "--silent --show-error --fail-with-body --request {method}"
            ))
            .words(&format!(
                "--aws-sigv4 aws:amz:{REGION}:s3 --user {ACCESS_KEY}:{SECRET_KEY}"
            ))
            .words("--header x-amz-content-sha256:UNSIGNED-PAYLOAD")
            .args([format!("{}/{BUCKET}{rest}", self.url)])
    }

    /// Adds a user who may do only this, and whose secret key is the same as the name.
    pub fn add_user(&self, name: &str, actions: &[&str]) {
        tool("versitygw")
            .words(&format!("admin --access {ACCESS_KEY} --secret {SECRET_KEY} --region {REGION} --endpoint-url {}", self.url))
            .words(&format!("create-user --access {name} --secret {name} --role user"))
            .ok();
        self.allow(name, actions);
    }

    /// Replaces the bucket's policy. The user `*` is everyone.
    pub fn allow(&self, user: &str, actions: &[&str]) {
        let resources = [
            format!("arn:aws:s3:::{BUCKET}"),
            format!("arn:aws:s3:::{BUCKET}/*"),
        ];
        let statement = serde_json::json!({"Effect": "Allow", "Principal": user, "Action": actions, "Resource": resources});
        let policy = serde_json::json!({"Statement": [statement]}).to_string();
        self.curl("PUT", "?policy=")
            .args(["--data-binary", &policy])
            .ok();
    }

    pub(crate) fn folder(&self) -> PathBuf {
        self.files.path(&format!("buckets/{BUCKET}")).into()
    }

    pub(crate) fn url_of(&self, path: &Path) -> Option<String> {
        Some(format!(
            "s3://{BUCKET}/{}",
            text(path.strip_prefix(self.folder()).ok()?)
        ))
    }

    pub(crate) fn log_in(&self, run: Run) -> Run {
        run.env("AWS_ENDPOINT_URL", &self.url)
            .env("AWS_REGION", REGION)
            .env("AWS_ACCESS_KEY_ID", ACCESS_KEY)
            .env("AWS_SECRET_ACCESS_KEY", SECRET_KEY)
    }

    /// A server that stands between a client and the gateway. `meddle` is given each request, and a
    /// way to pass it on.
    pub fn proxy(
        &self,
        meddle: impl Fn(&Request, &dyn Fn() -> Reply) -> Reply + Send + Sync + 'static,
    ) -> Server {
        let url = self.url.clone();
        let client = Client::builder().no_proxy().build().unwrap();
        Server::answering(move |request| meddle(request, &|| pass_on(&client, &url, request)))
    }
}

/// Stands in for STS, EKS's Pod Identity agent and EC2's metadata service, each on its own paths.
/// It gives out the keys of the bucket's owner.
pub fn identity_service() -> Server {
    Server::answering(|request| {
        let keys = serde_json::json!({
            "AccessKeyId": ACCESS_KEY,
            "SecretAccessKey": SECRET_KEY,
            "Token": "",
            "Expiration": "2099-01-01T00:00:00Z",
        });
        let has_metadata_token = request.header("x-aws-ec2-metadata-token") == Some("imds");
        let form = String::from_utf8_lossy(&request.body);
        let is_signed_by_the_source = request.header("authorization").is_some_and(|signature| {
            signature.contains("Credential=source/") && signature.contains("/sts/aws4_request")
        });
        match request.path.as_str() {
            "/latest/api/token" if request.method == "PUT" => Reply::ok("imds"),
            "/latest/meta-data/iam/security-credentials/" if has_metadata_token => {
                Reply::ok("role")
            }
            "/latest/meta-data/iam/security-credentials/role" if has_metadata_token => {
                Reply::ok(keys.to_string())
            }
            "/v1/credentials" if request.header("authorization") == Some("pod-token") => {
                Reply::ok(keys.to_string())
            }
            "/v1/open" => Reply::ok(keys.to_string()),
            "/" if form.contains("WebIdentityToken=pod-token") => {
                assumed("AssumeRoleWithWebIdentity")
            }
            "/" if form.contains("Action=AssumeRole&") && is_signed_by_the_source => {
                assumed("AssumeRole")
            }
            _ => Reply::status(400).body(format!(
                "<Error><Code>InvalidIdentityToken</Code><Message>{form}</Message></Error>"
            )),
        }
    })
}

fn assumed(action: &str) -> Reply {
    Reply::ok(format!(
        "<{action}Response><{action}Result><Credentials>\
         <AccessKeyId>{ACCESS_KEY}</AccessKeyId><SecretAccessKey>{SECRET_KEY}</SecretAccessKey>\
         <SessionToken></SessionToken><Expiration>2099-01-01T00:00:00Z</Expiration>\
         </Credentials></{action}Result></{action}Response>"
    ))
}

/// The `Host` stays the proxy's, since it is signed.
fn pass_on(client: &Client, url: &str, request: &Request) -> Reply {
    let mut sent = client.request(
        request.method.parse().unwrap(),
        format!("{url}{}", request.path),
    );
    for (name, value) in &request.headers {
        sent = sent.header(name, value);
    }
    let response = sent.body(request.body.clone()).send().unwrap();
    let mut reply = Reply::status(response.status().as_u16());
    for (name, value) in response.headers() {
        if !["content-length", "connection", "transfer-encoding"].contains(&name.as_str()) {
            reply = reply.header(name.as_str(), value.to_str().unwrap());
        }
    }
    reply.body(response.bytes().unwrap())
}

/// Gives a file that a test has written the ETag that the gateway gives its own.
pub(crate) fn set_etag(path: &Path, content: &[u8]) {
    let etag = format!("\"{}\"", &sha256(content)[..32]);
    rustix::fs::setxattr(
        path,
        "user.etag",
        etag.as_bytes(),
        rustix::fs::XattrFlags::empty(),
    )
    .unwrap();
}
