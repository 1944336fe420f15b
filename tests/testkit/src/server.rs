//! An HTTP server on loopback that serves a directory, records what it is asked, and can misbehave
//! in every way.

use std::collections::BTreeMap;
use std::io::{self, BufRead, BufReader, Read, Write};
use std::net::{TcpListener, TcpStream};
use std::sync::atomic::{AtomicBool, Ordering};
use std::sync::{Arc, Mutex};
use std::time::{Duration, Instant};

use rustls::pki_types::pem::PemObject;
use rustls::pki_types::{CertificateDer, PrivateKeyDer};
use rustls::server::WebPkiClientVerifier;
use rustls::{RootCertStore, ServerConfig, ServerConnection, StreamOwned};

use crate::{Pki, sha256};

#[derive(Debug, Clone)]
pub struct Request {
    pub method: String,
    /// With its query.
    pub path: String,
    pub headers: BTreeMap<String, String>,
    pub body: Vec<u8>,
}

impl Request {
    pub fn header(&self, name: &str) -> Option<&str> {
        self.headers.get(name).map(String::as_str)
    }

    /// The bytes that it asks for, of a file of this length.
    fn range(&self, length: usize) -> Option<std::ops::Range<usize>> {
        let (first, last) = self
            .header("range")?
            .strip_prefix("bytes=")?
            .split_once('-')?;
        let end = last
            .parse()
            .map_or(length, |last: usize| length.min(last + 1));
        Some(first.parse().ok()?..end)
    }
}

#[derive(Clone)]
pub struct Reply {
    status: u16,
    headers: Vec<(String, String)>,
    body: Vec<u8>,
    manner: Manner,
}

#[derive(Clone, Copy, PartialEq)]
pub enum Manner {
    Plain,
    /// Never answers.
    Hang,
    /// Closes the connection without a word.
    Reset,
    /// Sends the body a byte at a time, slowly.
    Drip,
    /// Sends so many bytes a second.
    Limited(usize),
    /// Pauses for a second after the first byte, and again after every so many.
    PausingEvery(usize),
    /// Promises the whole body and closes after so many bytes.
    CutAfter(usize),
    /// Names no length, and closes after at most so many bytes.
    UnframedUpTo(usize),
    /// Sends so many bytes and then nothing more.
    StallAfter(usize),
    /// Sends the body over and over.
    Endless,
    /// Joins the connection to this port, as a proxy does.
    Tunnel(u16),
}

impl Reply {
    pub fn ok(body: impl Into<Vec<u8>>) -> Self {
        Self {
            status: 200,
            headers: Vec::new(),
            body: body.into(),
            manner: Manner::Plain,
        }
    }

    pub fn status(status: u16) -> Self {
        Self {
            status,
            ..Self::ok("")
        }
    }

    pub fn code(&self) -> u16 {
        self.status
    }

    pub fn redirect(to: &str) -> Self {
        Self::status(307).header("location", to)
    }

    pub fn header(mut self, name: &str, value: &str) -> Self {
        self.headers.push((name.into(), value.into()));
        self
    }

    pub fn body(self, body: impl Into<Vec<u8>>) -> Self {
        Self {
            body: body.into(),
            ..self
        }
    }

    pub fn manner(self, manner: Manner) -> Self {
        Self { manner, ..self }
    }

    /// What a static server would answer, with ETags and ranges.
    pub fn file(root: &str, request: &Request) -> Self {
        let path = request.path.split('?').next().unwrap_or_default();
        let Some(body) = std::fs::read(format!("{root}{path}"))
            .ok()
            .filter(|_| !path.contains(".."))
        else {
            return Self::status(404);
        };
        let etag = format!("\"{}\"", &sha256(&body)[..16]);
        Self::part_of(&body, &etag, request)
    }

    /// The same for bytes in memory.
    pub fn part_of(body: &[u8], etag: &str, request: &Request) -> Self {
        if request.header("if-none-match") == Some(etag) {
            return Self::status(304).header("etag", etag);
        }
        Self::untagged_part_of(body, request).header("etag", etag)
    }

    pub fn untagged_part_of(body: &[u8], request: &Request) -> Self {
        let reply = match request.range(body.len()) {
            Some(range) if range.is_empty() => Self::status(416),
            Some(range) => {
                let position = format!("bytes {}-{}/{}", range.start, range.end - 1, body.len());
                Self::status(206)
                    .body(&body[range])
                    .header("content-range", &position)
            }
            None => Self::ok(body),
        };
        reply.header("accept-ranges", "bytes")
    }
}

type Handler = Arc<dyn Fn(&Request) -> Option<Reply> + Send + Sync>;

struct Shared {
    root: String,
    handler: Mutex<Handler>,
    requests: Mutex<Vec<Request>>,
    stopped: AtomicBool,
}

pub struct Server {
    pub url: String,
    pub port: u16,
    shared: Arc<Shared>,
}

impl Server {
    pub fn of(root: &str) -> Self {
        Self::start(root, None)
    }

    /// With `ask_client`, only holders of the PKI's client certificate get in.
    pub fn with_tls(root: &str, pki: &Pki, ask_client: bool) -> Self {
        let certificate = |name: &str| CertificateDer::from_pem_slice(&pki.0.read(name)).unwrap();
        let mut roots = RootCertStore::empty();
        roots.add(certificate("ca.crt")).unwrap();
        let provider = Arc::new(rustls::crypto::aws_lc_rs::default_provider());
        let clients = if ask_client {
            WebPkiClientVerifier::builder_with_provider(roots.into(), provider.clone())
                .build()
                .unwrap()
        } else {
            WebPkiClientVerifier::no_client_auth()
        };
        let key = PrivateKeyDer::from_pem_slice(&pki.0.read("server.key")).unwrap();
        let builder = ServerConfig::builder_with_provider(provider)
            .with_safe_default_protocol_versions()
            .unwrap();
        let config = builder
            .with_client_cert_verifier(clients)
            .with_single_cert(vec![certificate("server.crt")], key);
        Self::start(root, Some(Arc::new(config.unwrap())))
    }

    /// A server that has no files.
    pub fn answering(handler: impl Fn(&Request) -> Reply + Send + Sync + 'static) -> Self {
        let server = Self::of("/nonexistent");
        server.intercept(move |request| Some(handler(request)));
        server
    }

    fn start(root: &str, tls: Option<Arc<ServerConfig>>) -> Self {
        let listener = TcpListener::bind("127.0.0.1:0").unwrap();
        let port = listener.local_addr().unwrap().port();
        let url = format!(
            "{}://127.0.0.1:{port}",
            if tls.is_some() { "https" } else { "http" }
        );
        let handler: Handler = Arc::new(|_| None);
        let shared = Arc::new(Shared {
            root: root.into(),
            handler: Mutex::new(handler),
            requests: Mutex::default(),
            stopped: false.into(),
        });
        let server = Self {
            url,
            port,
            shared: shared.clone(),
        };
        std::thread::spawn(move || {
            for socket in listener
                .incoming()
                .flatten()
                .take_while(|_| !shared.stopped.load(Ordering::SeqCst))
            {
                let (shared, tls) = (shared.clone(), tls.clone());
                std::thread::spawn(move || {
                    socket.set_nodelay(true)?;
                    let raw = socket.try_clone()?;
                    match tls {
                        Some(tls) => shared.serve(
                            StreamOwned::new(ServerConnection::new(tls).unwrap(), socket),
                            raw,
                        ),
                        None => shared.serve(socket, raw),
                    }
                });
            }
        });
        server
    }

    /// Requests for which the handler has no reply get the file.
    pub fn intercept(&self, handler: impl Fn(&Request) -> Option<Reply> + Send + Sync + 'static) {
        *self.shared.handler.lock().unwrap() = Arc::new(handler);
    }

    pub fn always(&self, reply: Reply) {
        self.intercept(move |_| Some(reply.clone()));
    }

    pub fn behave(&self) {
        self.intercept(|_| None);
    }

    pub fn requests(&self) -> Vec<Request> {
        self.shared.requests.lock().unwrap().clone()
    }

    pub fn take_requests(&self) -> Vec<Request> {
        std::mem::take(&mut self.shared.requests.lock().unwrap())
    }

    /// How many requests had a path with this ending.
    pub fn count(&self, ending: &str) -> usize {
        self.shared
            .requests
            .lock()
            .unwrap()
            .iter()
            .filter(|request| request.path.ends_with(ending))
            .count()
    }
}

impl Drop for Server {
    fn drop(&mut self) {
        self.shared.stopped.store(true, Ordering::SeqCst);
        TcpStream::connect(("127.0.0.1", self.port)).ok();
    }
}

pub(crate) fn read_request(stream: &mut impl BufRead) -> io::Result<Request> {
    // A TLS hello, which a client tries first on a registry, has no line end to wait for.
    if !stream
        .fill_buf()?
        .first()
        .is_some_and(u8::is_ascii_uppercase)
    {
        return Err(io::ErrorKind::InvalidData.into());
    }
    let head: Vec<_> = stream
        .by_ref()
        .lines()
        .map_while(Result::ok)
        .take_while(|line| !line.is_empty())
        .collect();
    let mut words = head
        .first()
        .into_iter()
        .flat_map(|line| line.split(' '))
        .map(String::from);
    let fields = head.iter().skip(1).filter_map(|line| line.split_once(':'));
    let headers: BTreeMap<_, _> = fields
        .map(|(name, value)| (name.to_lowercase(), value.trim().to_owned()))
        .collect();
    let mut body = vec![
        0;
        headers
            .get("content-length")
            .and_then(|length| length.parse().ok())
            .unwrap_or(0)
    ];
    stream.read_exact(&mut body)?;
    Ok(Request {
        method: words.next().unwrap_or_default(),
        path: words.next().unwrap_or_default(),
        headers,
        body,
    })
}

impl Shared {
    fn serve(&self, stream: impl Read + Write, mut raw: TcpStream) -> io::Result<()> {
        let mut stream = BufReader::new(stream);
        loop {
            let request = read_request(&mut stream)?;
            if self.stopped.load(Ordering::SeqCst) {
                return Ok(());
            }
            self.requests.lock().unwrap().push(request.clone());
            let handler = self.handler.lock().unwrap().clone();
            let Reply {
                status,
                headers,
                body,
                manner,
            } = handler(&request).unwrap_or_else(|| Reply::file(&self.root, &request));
            let mut head = format!("HTTP/1.1 {status} \r\n");
            headers
                .iter()
                .for_each(|(name, value)| head += &format!("{name}: {value}\r\n"));
            if !matches!(
                manner,
                Manner::Endless | Manner::Tunnel(_) | Manner::UnframedUpTo(_)
            ) {
                head += &format!("content-length: {}\r\n", body.len());
            }
            let mut send = |bytes: &[u8]| {
                stream
                    .get_mut()
                    .write_all(bytes)
                    .and_then(|()| stream.get_mut().flush())
            };
            if !matches!(manner, Manner::Hang | Manner::Reset) {
                send(format!("{head}\r\n").as_bytes())?;
            }
            match manner {
                Manner::Plain => send(&body)?,
                Manner::Reset => return Ok(()),
                Manner::CutAfter(length) | Manner::UnframedUpTo(length) => {
                    return send(&body[..length.min(body.len())]);
                }
                Manner::Hang => return io::copy(&mut raw, &mut io::sink()).map(drop),
                Manner::StallAfter(length) => {
                    return send(&body[..length])
                        .and_then(|()| io::copy(&mut raw, &mut io::sink()))
                        .map(drop);
                }
                Manner::Drip => body.chunks(1).try_for_each(|byte| {
                    send(byte).map(|()| std::thread::sleep(Duration::from_millis(100)))
                })?,
                Manner::Limited(per_second) => {
                    let started = Instant::now();
                    let mut sent = 0;
                    for piece in body.chunks(64 << 10) {
                        sent += piece.len();
                        let due = Duration::from_micros((sent * 1_000_000 / per_second) as u64);
                        std::thread::sleep(due.saturating_sub(started.elapsed()));
                        send(piece)?;
                    }
                }
                Manner::PausingEvery(length) => {
                    let (first, rest) = body.split_at(body.len().min(1));
                    send(first)?;
                    for piece in rest.chunks(length) {
                        std::thread::sleep(Duration::from_secs(1));
                        send(piece)?;
                    }
                }
                Manner::Endless => std::iter::repeat(&body).try_for_each(|body| send(body))?,
                Manner::Tunnel(port) => {
                    let mut far = TcpStream::connect(("127.0.0.1", port))?;
                    let (mut from, mut to) = (far.try_clone()?, raw.try_clone()?);
                    std::thread::spawn(move || io::copy(&mut from, &mut to));
                    return io::copy(&mut raw, &mut far).map(drop);
                }
            }
        }
    }
}
