//! A viewer's side of HTTP: build a call, send it, and read the response at once or bit by bit.

use std::borrow::BorrowMut;
use std::io::{self, BufRead, BufReader, Read, Write};
use std::net::{SocketAddr, TcpStream};
use std::ops::Range;

use socket2::{Domain, Socket, Type};

use super::message::{Body, Framing, Headers, read_head};
use super::{KIB, TIMEOUT, assert_same};

pub type Connection = BufReader<TcpStream>;

pub fn connect(address: SocketAddr) -> Connection {
    try_connect(address).expect("connecting")
}

fn try_connect(address: SocketAddr) -> io::Result<Connection> {
    let socket = Socket::new(Domain::for_address(address), Type::STREAM, None).unwrap();
    // Left to grow, the kernel's buffer would take megabytes for a viewer who has paused.
    socket.set_recv_buffer_size(128 * KIB).unwrap();
    socket.set_read_timeout(Some(TIMEOUT)).unwrap();
    socket.set_write_timeout(Some(TIMEOUT)).unwrap();
    socket.connect(&address.into())?;
    Ok(BufReader::new(socket.into()))
}

/// A request that has not been sent yet.
#[must_use]
pub struct Call {
    address: SocketAddr,
    method: &'static str,
    target: String,
    headers: Headers,
    body: Vec<u8>,
}

impl Call {
    pub fn new(address: SocketAddr, method: &'static str, target: &str) -> Self {
        let mut headers = Headers::default();
        headers.set("Host", address);
        Self {
            address,
            method,
            target: target.to_owned(),
            headers,
            body: Vec::new(),
        }
    }

    pub fn header(mut self, name: &str, value: &str) -> Self {
        self.headers.set(name, value);
        self
    }

    pub fn range(self, range: Range<usize>) -> Self {
        self.header("Range", &format!("bytes={}-{}", range.start, range.end - 1))
    }

    /// Calls under one name are one viewer.
    pub fn by(self, viewer: &str) -> Self {
        self.header("User-Agent", viewer)
    }

    pub fn body(mut self, body: &[u8]) -> Self {
        self.headers.set("Content-Length", body.len());
        self.body = body.to_vec();
        self
    }

    /// Sends the request on a new connection and reads the whole response.
    #[track_caller]
    pub fn send(self) -> Response {
        self.open().finish()
    }

    #[track_caller]
    pub fn send_over(self, connection: &mut Connection) -> Response {
        self.open_over(connection).finish()
    }

    /// Sends the request on a new connection and reads no further than the head.
    #[track_caller]
    pub fn open(self) -> Download<Connection> {
        let connection = connect(self.address);
        self.open_over(connection)
    }

    /// Like [`Self::open`], for a proxy that may be gone or may hang up.
    pub fn try_open(self) -> io::Result<Download<Connection>> {
        let connection = try_connect(self.address)?;
        self.try_open_over(connection)
    }

    #[track_caller]
    fn open_over<W>(self, connection: W) -> Download<W>
    where
        W: BufRead + BorrowMut<Connection>,
    {
        self.try_open_over(connection)
            .expect("getting the response's head")
    }

    fn try_open_over<W>(self, mut connection: W) -> io::Result<Download<W>>
    where
        W: BufRead + BorrowMut<Connection>,
    {
        let Self {
            method,
            target,
            headers,
            body,
            ..
        } = self;
        let head = format!("{method} {target} HTTP/1.1\r\n{headers}");
        let socket = connection.borrow_mut().get_mut();
        socket.write_all(&[head.as_bytes(), &body].concat())?;

        let ([_version, status], headers) = read_head(&mut connection)?;
        let status = status.parse().expect("a numeric status");
        let framing = if method == "HEAD" || matches!(status, 101 | 204 | 304) {
            Framing::Length(0)
        } else {
            Framing::of(&headers).unwrap_or(Framing::UntilClose)
        };
        Ok(Download {
            response: Response {
                status,
                headers,
                body: Vec::new(),
            },
            rest: Body {
                wire: connection,
                framing,
            },
        })
    }
}

/// A response under way. Dropping it is a viewer who leaves.
pub struct Download<W> {
    response: Response,
    rest: Body<W>,
}

impl<W: BufRead> Download<W> {
    /// Waits for the next `count` bytes of the body.
    #[track_caller]
    pub fn read(&mut self, count: usize) -> &[u8] {
        let body = &mut self.response.body;
        let start = body.len();
        body.resize(start + count, 0);
        self.rest
            .read_exact(&mut body[start..])
            .expect("reading part of the body");
        &body[start..]
    }

    /// The whole response, with the bytes that were read before.
    #[track_caller]
    pub fn finish(self) -> Response {
        self.try_finish().expect("reading the body to its end")
    }

    /// Hangs up, with the head and what has been read of the body.
    pub fn leave(self) -> Response {
        self.response
    }

    /// The response as far as it came, and whether that is all of it.
    pub fn salvage(mut self) -> (Response, io::Result<()>) {
        let ending = self.rest.read_to_end(&mut self.response.body);
        (self.response, ending.map(drop))
    }

    /// Fails if the transfer is visibly cut.
    pub fn try_finish(self) -> io::Result<Response> {
        let (response, ending) = self.salvage();
        ending.map(|()| response)
    }
}

pub struct Response {
    pub status: u16,
    pub headers: Headers,
    pub body: Vec<u8>,
}

impl Response {
    /// A field that must be there.
    #[track_caller]
    pub fn header(&self, name: &str) -> &str {
        let Some(value) = self.headers.get(name) else {
            panic!("no {name} in this {}:\n{}", self.status, self.headers);
        };
        value
    }

    #[track_caller]
    pub fn cache_status(&self) -> &str {
        self.header("cache-status")
    }

    #[track_caller]
    pub fn is_hit(&self) -> bool {
        self.cache_status().starts_with("strata; hit")
    }

    pub fn text(&self) -> String {
        String::from_utf8_lossy(&self.body).into_owned()
    }

    /// The fields, and enough of the body to show the cause of an error.
    fn summary(&self) -> String {
        format!("{}{:.200}", self.headers, self.text())
    }

    /// This is a 200 with all of `file`.
    #[track_caller]
    pub fn assert_whole(&self, file: &[u8]) -> &Self {
        assert_eq!(self.status, 200, "{}", self.summary());
        assert_same(&self.body, file);
        self
    }

    /// This is a 206 with `range` of `file`, and says so.
    #[track_caller]
    pub fn assert_part(&self, file: &[u8], range: Range<usize>) -> &Self {
        assert_eq!(self.status, 206, "{}", self.summary());
        let label = format!("bytes {}-{}/{}", range.start, range.end - 1, file.len());
        assert_eq!(self.header("content-range"), label);
        assert_same(&self.body, &file[range]);
        self
    }

    #[track_caller]
    pub fn assert_hit(&self) -> &Self {
        assert!(self.is_hit(), "not a hit: {}", self.cache_status());
        self
    }

    /// `Cache-Status` gives `reason` for going to the origin (RFC 9211 section 2.2).
    #[track_caller]
    pub fn assert_forwarded(&self, reason: &str) -> &Self {
        let parameters: Vec<_> = self.cache_status().split("; ").take(2).collect();
        assert_eq!(parameters, ["strata", &format!("fwd={reason}")]);
        self
    }
}
