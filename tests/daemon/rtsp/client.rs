//! An RTSP client that says just what a test tells it to.

use std::io::{BufRead, BufReader, Read, Write};
use std::net::{SocketAddr, TcpStream};

use crate::support::TIMEOUT;

pub struct RtspClient {
    socket: BufReader<TcpStream>,
    pub url: String,
    pub session: Option<String>,
    requests: u32,
}

#[derive(Debug)]
pub struct RtspResponse {
    pub status: u16,
    pub head: String,
    pub body: String,
}

impl RtspResponse {
    #[track_caller]
    pub fn header(&self, name: &str) -> &str {
        self.head
            .lines()
            .find_map(|line| line.strip_prefix(name)?.strip_prefix(": "))
            .unwrap_or_else(|| panic!("no {name} in {self:?}"))
    }

    #[track_caller]
    pub fn ok(self) -> Self {
        assert_eq!(self.status, 200, "{self:?}");
        self
    }
}

/// An RTP packet's sequence number and timestamp.
pub fn numbers(packet: &[u8]) -> (u16, u32) {
    (
        u16::from_be_bytes([packet[2], packet[3]]),
        u32::from_be_bytes(packet[4..8].try_into().unwrap()),
    )
}

impl RtspClient {
    pub fn new(address: SocketAddr, url: String) -> Self {
        let socket = TcpStream::connect(address).unwrap();
        socket.set_read_timeout(Some(TIMEOUT)).unwrap();
        Self {
            socket: BufReader::new(socket),
            url,
            session: None,
            requests: 0,
        }
    }

    pub fn send(&mut self, bytes: &[u8]) {
        self.socket.get_mut().write_all(bytes).unwrap();
    }

    #[track_caller]
    pub fn ask(&mut self, method: &str, headers: &[&str]) -> RtspResponse {
        self.ask_for(method, "", headers)
    }

    #[track_caller]
    pub fn ask_for(&mut self, method: &str, suffix: &str, headers: &[&str]) -> RtspResponse {
        self.requests += 1;
        let session = self.session.iter().map(|id| format!("Session: {id}\r\n"));
        let headers: String = headers
            .iter()
            .map(|header| format!("{header}\r\n"))
            .chain(session)
            .collect();
        self.send(
            format!(
                "{method} {}{suffix} RTSP/1.0\r\nCSeq: {}\r\n{headers}\r\n",
                self.url, self.requests
            )
            .as_bytes(),
        );
        let response = self.response();
        assert_eq!(response.header("CSeq"), self.requests.to_string());
        if response.head.contains("Session: ") {
            self.session = response.header("Session").split(';').next().map(Into::into);
        }
        response
    }

    /// Sets up the first track on channels 0 and 1.
    #[track_caller]
    pub fn set_up(&mut self, headers: &[&str]) -> RtspResponse {
        self.ask_for(
            "SETUP",
            "/track=0",
            &[&["Transport: RTP/AVP/TCP;unicast;interleaved=0-1"], headers].concat(),
        )
    }

    /// Passes over any packets.
    #[track_caller]
    pub fn response(&mut self) -> RtspResponse {
        while self.socket.fill_buf().unwrap().first() == Some(&b'$') {
            self.packet();
        }
        let mut head = String::new();
        while !head.ends_with("\r\n\r\n") {
            assert_ne!(
                self.socket.read_line(&mut head).unwrap(),
                0,
                "the connection ended after {head:?}"
            );
        }
        let mut response = RtspResponse {
            status: head[9..12].parse().unwrap(),
            head,
            body: String::new(),
        };
        let length = if response.head.contains("Content-Length") {
            response.header("Content-Length").parse().unwrap()
        } else {
            0
        };
        self.socket
            .by_ref()
            .take(length)
            .read_to_string(&mut response.body)
            .unwrap();
        response
    }

    /// With its channel.
    fn packet(&mut self) -> (u8, Vec<u8>) {
        let mut head = [0; 4];
        self.socket.read_exact(&mut head).unwrap();
        assert_eq!(head[0], b'$');
        let mut packet = vec![0; u16::from_be_bytes([head[2], head[3]]).into()];
        self.socket.read_exact(&mut packet).unwrap();
        (head[1], packet)
    }

    /// The first track's RTP packets, up to its BYE.
    pub fn media(&mut self) -> impl Iterator<Item = Vec<u8>> {
        let is_bye =
            |(channel, packet): &(u8, Vec<u8>)| *channel == 1 && packet[packet.len() - 7] == 203;
        std::iter::repeat_with(|| self.packet())
            .take_while(move |packet| !is_bye(packet))
            .filter(|(channel, _)| *channel == 0)
            .map(|(_, packet)| packet)
    }

    /// How many frames come of the first track.
    pub fn count_frames(&mut self) -> usize {
        self.media().filter(|packet| packet[1] >= 0x80).count()
    }

    pub fn is_closed(&mut self) -> bool {
        self.socket.read(&mut [0]).is_ok_and(|count| count == 0)
    }
}
