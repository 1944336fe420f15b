//! HTTP with a deadline and a size limit, and redirects that credentials do not follow.

mod body;
mod call;
mod error;
mod explanation;
mod gate;
mod reply;
mod tls;

use std::collections::HashMap;
use std::io::{self, Read};
use std::sync::{Arc, Mutex, OnceLock, PoisonError};
use std::time::{Duration, Instant};

use reqwest::header::{self, HeaderValue};
use reqwest::{Client, Method, Response, StatusCode, Version};
use url::Url;

use self::gate::Gate;
use self::tls::Tls;
use super::address::{self, GuardedResolver, authority};
use super::retry::Retry;
use super::unpack::Compression;
use super::{file, meters};
use crate::api::{Failure, Reason};
use crate::format::limits;

pub use self::body::Body;
pub use self::call::Call;
pub use self::error::{FetchError, broken, too_slow};
pub use self::explanation::Explanation;
pub use self::reply::{Answer, Document, Head, Reply, refuse_web_page};

pub const DEFAULT_TIMEOUT: Duration = Duration::from_secs(30);
const MOST_GATES: usize = 256;

#[derive(Clone)]
pub struct Settings {
    pub timeout: Duration,
    pub retry: Retry,
    pub insecure: bool,
    /// PEM certificates that are trusted beside the system's.
    pub ca: Option<String>,
    /// A PEM client certificate and its key.
    pub identity: Option<String>,
}

/// How a request reaches its server. Each way has a client of its own.
#[derive(Clone, Copy, PartialEq, Eq)]
enum Route {
    /// Plain HTTP to loopback or a metadata service stays on this machine, so no proxy may see it.
    PlainAndLocal,
    Anonymous,
    WithClientCertificate,
}

pub struct Http {
    /// The one origin that is shown the client certificate.
    home: Option<Url>,
    settings: Settings,
    tls: Tls,
    /// It may then be sent to a link-local address, though never be redirected to one.
    is_for_a_cloud_identity: bool,
    /// By route, each made on first use.
    clients: [OnceLock<Result<Client, Failure>>; 3],
    /// The same, for HTTP/1.1 alone.
    http1_clients: [OnceLock<Result<Client, Failure>>; 3],
    gates: Mutex<HashMap<(String, bool), Arc<Gate>>>,
}

impl Http {
    pub fn new(home: Option<Url>, settings: Settings) -> Result<Self, Failure> {
        let tls = Tls::new(settings.ca.as_deref(), settings.identity.as_deref())
            .map_err(|error| Reason::InvalidRepository.because(error.to_string()))?;
        Ok(Self {
            home,
            settings,
            tls,
            is_for_a_cloud_identity: false,
            clients: Default::default(),
            http1_clients: Default::default(),
            gates: Mutex::default(),
        })
    }

    /// Only for URLs that the environment of the process names.
    pub(super) fn for_a_cloud_identity(timeout: Duration) -> Result<Self, Failure> {
        let settings = Settings {
            timeout,
            retry: Retry::Never,
            insecure: false,
            ca: None,
            identity: None,
        };
        Ok(Self {
            is_for_a_cloud_identity: true,
            ..Self::new(None, settings)?
        })
    }

    pub fn retry(&self) -> Retry {
        self.settings.retry
    }

    pub fn insecure(&self) -> bool {
        self.settings.insecure
    }

    /// `direct` says that no redirect has left the server that was asked first.
    fn route(&self, url: &Url, direct: bool) -> Route {
        let is_home = self
            .home
            .as_ref()
            .is_some_and(|home| home.origin() == url.origin());
        match url.scheme() {
            "http" if address::is_loopback(url) || self.is_for_a_cloud_identity => {
                Route::PlainAndLocal
            }
            "https" if direct && is_home && self.tls.identified.is_some() => {
                Route::WithClientCertificate
            }
            _ => Route::Anonymous,
        }
    }

    fn client(&self, route: Route, http1_only: bool) -> Result<&Client, Failure> {
        let clients = if http1_only {
            &self.http1_clients
        } else {
            &self.clients
        };
        let client = clients[route as usize].get_or_init(|| self.build_client(route, http1_only));
        client.as_ref().map_err(Clone::clone)
    }

    fn build_client(&self, route: Route, http1_only: bool) -> Result<Client, Failure> {
        let mut tls = match &self.tls.identified {
            Some(identified) if route == Route::WithClientCertificate => identified.clone(),
            _ => self.tls.anonymous.clone(),
        };
        if http1_only {
            tls.alpn_protocols.retain(|protocol| protocol != b"h2");
        }
        let mut builder = Client::builder()
            .user_agent(concat!("nodeimage/", env!("CARGO_PKG_VERSION")))
            .redirect(reqwest::redirect::Policy::none())
            .dns_resolver(GuardedResolver)
            .http2_keep_alive_interval(self.settings.timeout)
            .pool_idle_timeout(Duration::from_secs(30))
            .tls_backend_preconfigured(tls);
        if route == Route::PlainAndLocal {
            builder = builder.no_proxy();
        }
        builder.build().map_err(|error| {
            Reason::InvalidRepository.because(broken("HTTP cannot be set up", error).message)
        })
    }

    /// Sends a request and follows its redirects, up to the head of the last answer.
    pub async fn send(&self, call: Call) -> Result<Answer, FetchError> {
        let server = call.url.origin().ascii_serialization();
        let timeout = self.settings.timeout;
        tokio::time::timeout(timeout, self.follow(call, &server))
            .await
            .map_err(|_| FetchError::NoAnswer(too_slow(&server, timeout)))?
    }

    async fn follow(&self, call: Call, server: &str) -> Result<Answer, FetchError> {
        let mut url = call.url.clone();
        let mut redirected_from = None;
        let mut direct = true;
        for _ in 0..=limits::REDIRECTS {
            if !self.is_for_a_cloud_identity || redirected_from.is_some() {
                address::check(&url, redirected_from.as_ref(), self.settings.insecure)?;
            }
            direct &= url.origin() == call.url.origin();
            let route = self.route(&url, direct);
            let had_credentials =
                route == Route::WithClientCertificate || (direct && call.authorization.is_some());

            let mut request = reqwest::Request::new(call.method.clone(), url.clone());
            *request.headers_mut() = call.headers_to_send(direct);
            *request.body_mut() = call.body.as_ref().map(Body::for_one_request);
            let mut response = self
                .client(route, call.needs_its_own_connection)?
                .execute(request)
                .await
                .map_err(|error| match redirected_from {
                    None => FetchError::of_request(server, error),
                    Some(_) => FetchError::of_request(server, error).after_a_redirect(),
                })?;

            let mut head = Head {
                status: response.status(),
                headers: response.headers().clone(),
                server: server.into(),
                direct,
                had_credentials,
                why_no_credentials: None,
                marks_its_end: marks_its_end(&response),
                needed_right: None,
                explanation: Explanation::default(),
            };
            if head.status.as_u16() >= 400 {
                head.explanation = Explanation::read(&mut response, &call.secrets(&url)).await;
            }
            let Some(next) = redirect_to_follow(&call, &url, &head) else {
                return Ok(Answer {
                    head,
                    response,
                    timeout: self.settings.timeout,
                });
            };
            redirected_from = Some(std::mem::replace(&mut url, next));
        }
        Err(Reason::LimitExceeded
            .because(format!(
                "{server} redirected more than {} times",
                limits::REDIRECTS
            ))
            .into())
    }

    /// Sends a request and reads its answer, all within the timeout. Overload and server errors
    /// come as failures.
    pub async fn fetch(&self, call: Call, limit: usize) -> Result<Reply, FetchError> {
        let server = call.url.origin().ascii_serialization();
        let timeout = self.settings.timeout.max(call.least_timeout);
        let gate = self.gate(&call);
        // A command backs off by its own policy, which a pause of the gate's would cut short.
        let is_of_a_command = matches!(self.retry(), Retry::WithNotice(_));
        let urgent = is_of_a_command || call.pace.is_some_and(|pace| pace.urgent);
        // A publisher's requests are few, and its lock must be released whatever was asked of others.
        let is_paced = call.pace.is_some();
        let measured = Box::pin(async {
            let started = Instant::now();
            let body = call.body.clone();
            let reply = body::unless_stalled(body, timeout, self.read(call, &server, limit)).await;
            let reply =
                reply.unwrap_or_else(|| Err(FetchError::NoAnswer(too_slow(&server, timeout))));
            meters::REQUEST_SECONDS.observe(started.elapsed().as_secs_f64());
            let result = match reply.as_ref().map(|reply| reply.head.status.as_u16()) {
                Ok(200..=299) => "ok",
                Ok(304) => "not_modified",
                Ok(404 | 410) => "missing",
                Ok(401 | 403) => "denied",
                _ => "error",
            };
            meters::count(&meters::REQUESTS, result);
            reply
        });
        if is_paced {
            gate.pass(urgent, measured).await
        } else {
            measured.await
        }
    }

    async fn read(&self, mut call: Call, server: &str, limit: usize) -> Result<Reply, FetchError> {
        let encoding = call.headers.entry(header::ACCEPT_ENCODING);
        encoding.or_insert(HeaderValue::from_static("gzip"));
        let reply = self.read_once(call.clone(), server, limit).await?;
        // Half of a document would be refused as a wrong one, and a range would then take an older
        // version.
        let may_be_cut_short = call.method == Method::GET
            && reply.head.status == StatusCode::OK
            && !reply.head.marks_its_end;
        if may_be_cut_short {
            let again = self.read_once(call, server, limit).await?;
            if again.body != reply.body {
                return Err(FetchError::Transient(
                    Reason::RepositoryUnavailable.because(format!(
                        "{server} named no length, and sent other bytes when it was asked again"
                    )),
                ));
            }
        }
        Ok(reply)
    }

    async fn read_once(&self, call: Call, server: &str, limit: usize) -> Result<Reply, FetchError> {
        let what = format!(
            "{} at {server}",
            call.url.path().rsplit('/').next().unwrap_or_default()
        );

        let wants_a_whole_file =
            call.method == Method::GET && !call.headers.contains_key(header::RANGE);
        let Answer {
            head, mut response, ..
        } = self.follow(call, server).await?;
        if head.is_transient_fault() {
            return Err(FetchError::Transient(head.unavailable()));
        }
        // Some registries answer so for an empty list of referrers.
        let has_no_content = head.status == StatusCode::NO_CONTENT;
        if wants_a_whole_file && head.status.is_success() && !head.is_whole() && !has_no_content {
            return Err(FetchError::Transient(head.not_whole()));
        }
        let mut body = Vec::new();
        if head.status.is_success() {
            if response
                .content_length()
                .is_some_and(|length| length > limit as u64)
            {
                return Err(file::too_large(what, limit).into());
            }
            while let Some(chunk) = response
                .chunk()
                .await
                .map_err(|error| FetchError::Transient(broken(server, error)))?
            {
                if body.len() + chunk.len() > limit {
                    return Err(file::too_large(what, limit).into());
                }
                body.extend_from_slice(&chunk);
            }
        }
        if head.is_gzipped() && !body.is_empty() {
            body = gunzip(&body, limit + 1).map_err(|error| {
                Reason::RepositoryUnavailable.because(format!("{what}: {error}"))
            })?;
            if body.len() > limit {
                return Err(file::too_large(what, limit).into());
            }
        }
        Ok(Reply {
            head,
            body: body.into_boxed_slice().into(),
        })
    }

    fn gate(&self, call: &Call) -> Arc<Gate> {
        let mut gates = self.gates.lock().unwrap_or_else(PoisonError::into_inner);
        if gates.len() > MOST_GATES {
            gates.retain(|_, gate| Arc::strong_count(gate) > 1);
        }
        let server = format!("{}://{}", call.url.scheme(), authority(&call.url));
        gates
            .entry((server, call.pace.is_some_and(|pace| pace.advisory)))
            .or_default()
            .clone()
    }
}

fn marks_its_end(response: &Response) -> bool {
    let is_chunked = response
        .headers()
        .get_all(header::TRANSFER_ENCODING)
        .iter()
        .any(|value| value.as_bytes().to_ascii_lowercase().ends_with(b"chunked"));
    response.version() >= Version::HTTP_2 || response.content_length().is_some() || is_chunked
}

fn gunzip(packed: &[u8], most_bytes: usize) -> io::Result<Vec<u8>> {
    let mut bytes = Vec::new();
    Compression::Gzip
        .decoder(packed)?
        .take(most_bytes as u64)
        .read_to_end(&mut bytes)?;
    Ok(bytes)
}

fn redirect_to_follow(call: &Call, asked: &Url, head: &Head) -> Option<Url> {
    if !matches!(head.status.as_u16(), 301..=303 | 307 | 308) {
        return None;
    }
    let next = asked.join(head.text(header::LOCATION)?).ok()?;
    // A body may hold a refresh token, so it is treated as credentials are.
    let stays =
        call.body.is_some() || (head.status == StatusCode::SEE_OTHER && !call.follows_see_other);
    if stays && next.origin() != call.url.origin() {
        return None;
    }
    Some(next)
}
