//! An origin inside the test: it keeps a record, stops at gates, and follows a script.

use std::collections::HashMap;
use std::io::{self, BufReader, Read, Write};
use std::net::{Ipv4Addr, Shutdown, TcpListener, TcpStream};
use std::ops::Range;
use std::sync::Arc;
use std::thread;
use std::time::{Duration, Instant};

use bytes::Bytes;
use parking_lot::{Condvar, Mutex};
use socket2::SockRef;

use super::message::{Body, Framing, read_head};
use super::reply::{File, Reply, Request};
use super::{KIB, content, gzip, wait_until};

type Script = dyn Fn(&mut Exchange) -> io::Result<()> + Send + Sync;

/// Serves its files correctly until a [script](Self::script) says otherwise.
pub struct Origin {
    listener: Arc<TcpListener>,
    shared: Arc<Shared>,
}

#[derive(Default)]
struct Shared {
    state: Mutex<State>,
    gate_opened: Condvar,
}

#[derive(Default)]
struct State {
    files: HashMap<String, File>,
    versions: u64,
    script: Option<Arc<Script>>,
    gates: Vec<(String, Range<usize>)>,
    requests: Vec<Request>,
    connections: usize,
    bytes_sent: usize,
}

impl State {
    fn answer(&self, request: &Request) -> Reply {
        match self.files.get(request.path()) {
            Some(file) => file.answer(request),
            None => Reply::new(404, "no such file"),
        }
    }
}

impl Origin {
    pub fn start() -> Self {
        Self::start_at(Ipv4Addr::LOCALHOST, 0)
    }

    pub fn start_at(address: Ipv4Addr, port: u16) -> Self {
        let listener = Arc::new(TcpListener::bind((address, port)).unwrap());
        let origin = Self {
            listener: listener.clone(),
            shared: Arc::default(),
        };
        let shared = origin.shared.clone();
        thread::spawn(move || {
            for socket in listener.incoming().map_while(Result::ok) {
                let shared = shared.clone();
                shared.state.lock().connections += 1;
                thread::spawn(move || converse(&socket, &shared));
            }
        });
        origin
    }

    pub fn url(&self) -> String {
        format!("http://{}", self.listener.local_addr().unwrap())
    }

    /// Publishes `length` bytes of noise at `path`, in place of any earlier version.
    pub fn put(&self, path: &str, length: usize) -> Bytes {
        let mut state = self.shared.state.lock();
        state.versions += 1;
        let file = File::new(content(state.versions, length), state.versions);
        let bytes = file.bytes.clone();
        state.files.insert(path.to_owned(), file);
        bytes
    }

    /// Publishes `text` at `path`, in place of any earlier version.
    pub fn put_text(&self, path: &str, content_type: &str, text: &str) {
        self.put_bytes(path, content_type, text.to_owned().into());
    }

    pub fn put_bytes(&self, path: &str, content_type: &str, bytes: Bytes) {
        self.put(path, 0);
        self.set_header(path, "Content-Type", content_type);
        let mut state = self.shared.state.lock();
        state.files.get_mut(path).unwrap().bytes = bytes;
    }

    /// Sets a field in every reply for the present version of `path`.
    pub fn set_header(&self, path: &str, name: &str, value: &str) {
        let mut state = self.shared.state.lock();
        let file = state.files.get_mut(path).expect("a file that was put");
        file.headers.set(name, value);
    }

    /// Leaves the present version of `path` with nothing to tell it from others.
    pub fn remove_validators(&self, path: &str) {
        let mut state = self.shared.state.lock();
        let file = state.files.get_mut(path).expect("a file that was put");
        file.headers.remove("ETag");
        file.headers.remove("Last-Modified");
    }

    /// Hands every later request to `script`, which may wait, change the reply before sending
    /// it, or write anything to the socket. An error from it closes the connection.
    pub fn script(&self, script: impl Fn(&mut Exchange) -> io::Result<()> + Send + Sync + 'static) {
        self.shared.state.lock().script = Some(Arc::new(script));
    }

    /// Replies for `path` stop short of the bytes in `range` until the gate is opened.
    pub fn hold(&self, path: &str, range: Range<usize>) -> Gate {
        let place = (path.to_owned(), range);
        self.shared.state.lock().gates.push(place.clone());
        Gate {
            place,
            shared: self.shared.clone(),
        }
    }

    pub fn requests(&self) -> Vec<Request> {
        self.shared.state.lock().requests.clone()
    }

    /// How many requests there have been for paths that end in `ending`.
    pub fn times_asked(&self, ending: &str) -> usize {
        let requests = self.requests().into_iter();
        requests
            .filter(|request| request.path().ends_with(ending))
            .count()
    }

    #[track_caller]
    pub fn last_request(&self) -> Request {
        let state = self.shared.state.lock();
        state.requests.last().expect("a request").clone()
    }

    /// Connections accepted so far.
    pub fn connections(&self) -> usize {
        self.shared.state.lock().connections
    }

    /// Body bytes so far. They are counted before they leave, so this never lags a viewer.
    pub fn bytes_sent(&self) -> usize {
        self.shared.state.lock().bytes_sent
    }

    /// The body bytes that the origin sends while `action` runs.
    pub fn cost_of<T>(&self, action: impl FnOnce() -> T) -> usize {
        let before = self.bytes_sent();
        action();
        self.bytes_sent() - before
    }

    /// Waits for a lull, to show that something does not go on. A slow machine can only make
    /// this return early, which fails no correct proxy.
    pub fn wait_for_quiet(&self) {
        let mut last_change = (self.bytes_sent(), Instant::now());
        wait_until("the origin is left alone", || {
            if self.bytes_sent() != last_change.0 {
                last_change = (self.bytes_sent(), Instant::now());
            }
            last_change.1.elapsed() > Duration::from_millis(300)
        });
    }
}

impl Drop for Origin {
    fn drop(&mut self) {
        // Ends the accepting thread. The others end when the proxy closes its connections.
        let _ = SockRef::from(&*self.listener).shutdown(Shutdown::Both);
    }
}

/// Keeps bytes at the origin. It also opens when dropped.
#[must_use]
pub struct Gate {
    place: (String, Range<usize>),
    shared: Arc<Shared>,
}

impl Gate {
    pub fn open(self) {}
}

impl Drop for Gate {
    fn drop(&mut self) {
        self.shared
            .state
            .lock()
            .gates
            .retain(|place| *place != self.place);
        self.shared.gate_opened.notify_all();
    }
}

/// One request, the correct reply to it, and the socket to answer on.
pub struct Exchange<'a> {
    pub request: Request,
    pub reply: Reply,
    pub socket: &'a TcpStream,
    shared: &'a Shared,
}

impl Exchange<'_> {
    pub fn send(&mut self) -> io::Result<()> {
        let Reply {
            status,
            headers,
            body,
            offset,
        } = &self.reply;
        self.socket
            .write_all(format!("HTTP/1.1 {status} \r\n{headers}").as_bytes())?;
        if self.request.method == "HEAD" {
            return Ok(());
        }
        let mut sent = 0;
        while sent < body.len() {
            let count = self.pass_gates(offset + sent, (body.len() - sent).min(64 * KIB));
            self.socket.write_all(&body[sent..sent + count])?;
            sent += count;
        }
        Ok(())
    }

    /// Makes the reply the correct one to another `Range`, or to none.
    pub fn answer_as_if(&mut self, range: Option<Range<usize>>) {
        let mut request = self.request.clone();
        request.headers.remove("Range");
        if let Some(range) = range {
            let header = format!("bytes={}-{}", range.start, range.end - 1);
            request.headers.set("Range", header);
        }
        self.reply = self.shared.state.lock().answer(&request);
    }

    /// Compresses a 200 if the request offers gzip.
    pub fn compress_if_offered(&mut self) {
        let offered = self.request.headers.get("accept-encoding");
        if self.reply.status == 200 && offered.is_some_and(|own| own.contains("gzip")) {
            let Reply { headers, body, .. } = &mut self.reply;
            *body = gzip(body);
            headers.set("Content-Encoding", "gzip");
            headers.set("Content-Length", body.len());
            headers.set("Vary", "Accept-Encoding");
            headers.remove("Accept-Ranges");
        }
    }

    /// Puts `body` in place of the file's, under the same validators.
    pub fn rewrite(&mut self, body: impl Into<Bytes>) {
        let headers = self.shared.state.lock().files[self.request.path()]
            .headers
            .clone();
        self.reply = File {
            bytes: body.into(),
            headers,
        }
        .answer(&self.request);
    }

    /// Sends the reply in chunks, without naming its length.
    pub fn send_chunked(&mut self) -> io::Result<()> {
        let reply = &mut self.reply;
        if reply.status != 304 {
            reply.headers.remove("Content-Length");
            reply.headers.set("Transfer-Encoding", "chunked");
            let mut wire = Vec::new();
            for chunk in reply.body.chunks(50_000).chain([&[][..]]) {
                write!(wire, "{:x}\r\n", chunk.len())?;
                wire.extend_from_slice(chunk);
                wire.extend_from_slice(b"\r\n");
            }
            reply.body = wire.into();
        }
        self.send()
    }

    /// Sends the head, which promises the whole body, and at most `count` bytes of that.
    pub fn send_only(&mut self, count: usize) -> io::Result<()> {
        self.reply.body.truncate(count);
        self.send()
    }

    pub fn hang_up(&mut self) -> io::Result<()> {
        self.socket.shutdown(Shutdown::Both)
    }

    /// Says nothing more, for as long as the proxy cares to wait.
    pub fn fall_silent(&mut self) -> io::Result<()> {
        io::copy(&mut self.socket, &mut io::sink()).map(drop)
    }

    /// Waits until the byte at `position` may leave, and returns how many of `wanted` may.
    fn pass_gates(&self, position: usize, wanted: usize) -> usize {
        let mut state = self.shared.state.lock();
        loop {
            let free = (state.gates.iter())
                .filter(|(path, held)| path == self.request.path() && position < held.end)
                .map(|(_, held)| held.start.saturating_sub(position))
                .fold(wanted, usize::min);
            if free > 0 {
                state.bytes_sent += free;
                return free;
            }
            self.shared.gate_opened.wait(&mut state);
        }
    }
}

/// Answers the requests of one connection, until either side closes it.
fn converse(socket: &TcpStream, shared: &Shared) -> io::Result<()> {
    socket.set_nodelay(true)?;
    let mut wire = BufReader::new(socket);
    loop {
        let ([method, target], headers) = read_head(&mut wire)?;
        let framing = Framing::of(&headers).unwrap_or(Framing::Length(0));
        let mut body = Vec::new();
        Body {
            wire: &mut wire,
            framing,
        }
        .read_to_end(&mut body)?;
        let request = Request {
            method,
            target,
            headers,
            body: body.into(),
        };

        let mut state = shared.state.lock();
        state.requests.push(request.clone());
        let reply = state.answer(&request);
        let script = state.script.clone();
        drop(state);

        let mut exchange = Exchange {
            request,
            reply,
            socket,
            shared,
        };
        match script {
            Some(script) => script(&mut exchange)?,
            None => exchange.send()?,
        }
    }
}
