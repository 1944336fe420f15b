//! Stands between an operator and a real API server, and injects faults. Requests keep the
//! operator's credentials.

use std::io::{self, BufReader, Read, Write};
use std::net::{Shutdown, TcpListener, TcpStream};
use std::sync::atomic::{AtomicBool, Ordering::SeqCst};
use std::sync::{Arc, Mutex};
use std::time::Duration;

use reqwest::blocking::Response;
use serde_json::{Value, json};

use crate::Scratch;
use crate::cluster::Api;
use crate::server::{Request, read_request};

#[derive(Clone, Copy)]
pub enum Fault {
    /// Answers with this status, and passes nothing on.
    Refuse(u16),
    /// Answers 500 and keeps the request for [`Relay::land_held_write`], as when etcd times out and
    /// commits later.
    HoldBack,
    /// Answers 200 with an empty body.
    EndAtOnce,
    Delay(Duration),
}

impl Request {
    /// Whether this asks to watch a resource, which is named as in a path.
    pub fn watches(&self, resource: &str) -> bool {
        self.reads(resource) && self.path.contains("watch=true")
    }

    /// Whether this lists or watches a resource.
    pub fn reads(&self, resource: &str) -> bool {
        self.method == "GET" && self.path.contains(&format!("/{resource}?"))
    }

    /// Whether this changes an object whose path has this part.
    pub fn writes(&self, part: &str) -> bool {
        self.method != "GET" && self.path.contains(part) && !self.path.contains("dryRun")
    }
}

type Rule = Arc<dyn Fn(&Request) -> Option<Fault> + Send + Sync>;

/// A request whose answer is being passed on.
struct Exchange {
    request: Request,
    socket: TcpStream,
    is_silenced: AtomicBool,
}

struct Shared {
    api: Api,
    rule: Mutex<Rule>,
    requests: Mutex<Vec<Request>>,
    open: Mutex<Vec<Arc<Exchange>>>,
    held: Mutex<Vec<Request>>,
    stopped: AtomicBool,
}

pub struct Relay {
    /// Leads through the relay, for the same account as the one that it was started with.
    pub kubeconfig: String,
    port: u16,
    shared: Arc<Shared>,
    _files: Scratch,
}

impl Relay {
    pub fn start(api: &Api, kubeconfig: &str) -> Self {
        let listener = TcpListener::bind("127.0.0.1:0").unwrap();
        let port = listener.local_addr().unwrap().port();
        let shared = Arc::new(Shared {
            api: api.clone(),
            rule: Mutex::new(Arc::new(|_| None)),
            requests: Mutex::default(),
            open: Mutex::default(),
            held: Mutex::default(),
            stopped: false.into(),
        });

        let mut config: Value =
            serde_json::from_slice(&std::fs::read(kubeconfig).unwrap()).unwrap();
        config["clusters"][0]["cluster"]["server"] = json!(format!("http://127.0.0.1:{port}"));
        let files = Scratch::default();
        let kubeconfig = files.write("kubeconfig", config.to_string());
        let relay = Self {
            kubeconfig,
            port,
            shared: shared.clone(),
            _files: files,
        };

        std::thread::spawn(move || {
            for socket in listener
                .incoming()
                .flatten()
                .take_while(|_| !shared.stopped.load(SeqCst))
            {
                let shared = shared.clone();
                std::thread::spawn(move || shared.serve(socket));
            }
        });
        relay
    }

    /// Applies to the requests from now on.
    pub fn inject(&self, rule: impl Fn(&Request) -> Option<Fault> + Send + Sync + 'static) {
        *self.shared.rule.lock().unwrap() = Arc::new(rule);
    }

    pub fn behave(&self) {
        self.inject(|_| None);
    }

    pub fn count(&self, test: impl Fn(&Request) -> bool) -> usize {
        self.shared
            .requests
            .lock()
            .unwrap()
            .iter()
            .filter(|request| test(request))
            .count()
    }

    pub fn wait_for_watch(&self, resource: &str) {
        self.open_watches(resource);
    }

    /// Ends the open watches of a resource, as the server does from time to time.
    pub fn end_watches(&self, resource: &str) {
        for exchange in self.open_watches(resource) {
            exchange.socket.shutdown(Shutdown::Both).ok();
        }
    }

    /// The open watches of a resource stay open, but deliver nothing more.
    pub fn silence_watches(&self, resource: &str) {
        for exchange in self.open_watches(resource) {
            exchange.is_silenced.store(true, SeqCst);
        }
    }

    /// Passes on the oldest write that was held back, and returns the API server's status for it.
    pub fn land_held_write(&self) -> u16 {
        let request = self.shared.held.lock().unwrap().remove(0);
        self.shared.forward(&request).unwrap().status().as_u16()
    }

    fn open_watches(&self, resource: &str) -> Vec<Arc<Exchange>> {
        crate::eventually(&format!("a watch of {resource}"), || {
            let mut open = self.shared.open.lock().unwrap().clone();
            open.retain(|exchange| exchange.request.watches(resource));
            if open.is_empty() {
                Err("none".into())
            } else {
                Ok(open)
            }
        })
    }
}

impl Drop for Relay {
    fn drop(&mut self) {
        self.shared.stopped.store(true, SeqCst);
        TcpStream::connect(("127.0.0.1", self.port)).ok();
    }
}

/// Each connection carries one exchange, so a body ends with it.
fn send_head(mut socket: &TcpStream, status: u16) -> io::Result<()> {
    socket.write_all(
        format!(
            "HTTP/1.1 {status} \r\ncontent-type: application/json\r\nconnection: close\r\n\r\n"
        )
        .as_bytes(),
    )
}

fn refuse(mut socket: &TcpStream, code: u16) -> io::Result<()> {
    let status = json!({"kind": "Status", "status": "Failure", "code": code, "message": "refused by the relay"});
    send_head(socket, code)?;
    socket.write_all(status.to_string().as_bytes())
}

impl Shared {
    fn serve(&self, socket: TcpStream) -> io::Result<()> {
        socket.set_nodelay(true)?;
        let request = read_request(&mut BufReader::new(&socket))?;
        let rule = self.rule.lock().unwrap().clone();
        let fault = rule(&request);
        if matches!(fault, Some(Fault::HoldBack)) {
            self.held.lock().unwrap().push(request.clone());
        }
        self.requests.lock().unwrap().push(request.clone());
        match fault {
            Some(Fault::Refuse(code)) => return refuse(&socket, code),
            Some(Fault::HoldBack) => return refuse(&socket, 500),
            Some(Fault::EndAtOnce) => return send_head(&socket, 200),
            Some(Fault::Delay(time)) => std::thread::sleep(time),
            None => {}
        }

        let response = self.forward(&request).map_err(io::Error::other)?;
        let exchange = Arc::new(Exchange {
            request,
            socket,
            is_silenced: false.into(),
        });
        self.open.lock().unwrap().push(exchange.clone());
        let outcome = exchange.pass_on(response);
        self.open
            .lock()
            .unwrap()
            .retain(|other| !Arc::ptr_eq(other, &exchange));
        outcome
    }

    fn forward(&self, request: &Request) -> reqwest::Result<Response> {
        let mut onward = self
            .api
            .anonymous_request(request.method.parse().unwrap(), &request.path);
        for name in ["authorization", "content-type"] {
            if let Some(value) = request.header(name) {
                onward = onward.header(name, value);
            }
        }
        onward.body(request.body.clone()).send()
    }
}

impl Exchange {
    fn pass_on(&self, mut response: Response) -> io::Result<()> {
        let mut socket = &self.socket;
        send_head(socket, response.status().as_u16())?;
        let mut buffer = [0; 8192];
        loop {
            let length = response.read(&mut buffer)?;
            if self.is_silenced.load(SeqCst) {
                // Waits for the client to give up.
                return io::copy(&mut socket, &mut io::sink()).map(drop);
            }
            if length == 0 {
                return Ok(());
            }
            socket.write_all(&buffer[..length])?;
        }
    }
}
