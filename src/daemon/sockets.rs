//! The listening sockets: those that systemd has passed on, and else new ones.

use std::net::SocketAddr;
use std::os::fd::{FromRawFd, OwnedFd};

use anyhow::{Context, anyhow, ensure};
use socket2::{Socket, Type};
use tokio::net::{TcpListener, TcpSocket};

use crate::config::Settings;
use crate::rtsp::Udp;

const BACKLOG: u32 = 8192;

pub struct Sockets {
    pub http: TcpListener,
    pub https: Option<TcpListener>,
    pub admin: TcpListener,
    pub rtsp: Option<(TcpListener, Udp)>,
}

/// Each with its name and its address.
struct Inherited(Vec<(String, SocketAddr, Socket)>);

impl Inherited {
    #[allow(unsafe_code)]
    fn take() -> anyhow::Result<Self> {
        let sockets = sd_notify::listen_fds_with_names()?.map(|(descriptor, name)| {
            // SAFETY: these descriptors were passed to this very process for it to own, and a daemon
            // starts once, so nothing else closes them.
            let socket = Socket::from(unsafe { OwnedFd::from_raw_fd(descriptor) });
            let address = socket
                .local_addr()
                .ok()
                .and_then(|address| address.as_socket())
                .filter(|_| socket.r#type().is_ok_and(|kind| kind == Type::STREAM));
            Ok((
                name,
                address.context("systemd passed a file descriptor that is not a TCP socket; check strata.socket")?,
                socket,
            ))
        });
        Ok(Self(sockets.collect::<anyhow::Result<_>>()?))
    }

    /// The socket with this `name` or with the port of `address`, and else a new one there.
    fn listen(
        &mut self,
        name: &str,
        address: SocketAddr,
        setting: &str,
    ) -> anyhow::Result<TcpListener> {
        let place = self.0.iter().position(|(own, ..)| own == name).or_else(|| {
            self.0
                .iter()
                .position(|(_, own, _)| own.port() == address.port())
        });
        // The viewers' listener is opened last, and takes a socket that nothing else has claimed.
        if let Some((.., socket)) = place
            .or((name == "http" && !self.0.is_empty()).then_some(0))
            .map(|place| self.0.remove(place))
        {
            socket.set_nonblocking(true)?;
            return Ok(TcpListener::from_std(socket.into())?);
        }
        let socket = if address.is_ipv4() {
            TcpSocket::new_v4()
        } else {
            TcpSocket::new_v6()
        };
        let listener = socket.and_then(|socket| {
            socket.set_reuseaddr(true)?;
            socket.bind(address)?;
            socket.listen(BACKLOG)
        });
        listener.map_err(|error| {
            anyhow!("cannot listen on {address}: {error}; choose another address with {setting}")
        })
    }
}

impl Sockets {
    pub fn open(settings: &Settings) -> anyhow::Result<Self> {
        let mut inherited = Inherited::take()?;
        let admin = inherited.listen("admin", settings.admin, "--admin")?;
        ensure!(
            settings.admin_token.is_some() || admin.local_addr()?.ip().to_canonical().is_loopback(),
            "the admin socket from systemd is not on loopback, so admin_token must be set"
        );
        let https = settings
            .tls
            .listen
            .map(|address| inherited.listen("https", address, "tls.listen"))
            .transpose()?;
        let rtsp = settings.rtsp.listen.map(|address| {
            let (listener, port) = (inherited.listen("rtsp", address, "--rtsp")?, settings.rtsp.udp_port as u16);
            let udp = Udp::bind(listener.local_addr()?.ip(), port).map_err(|error| anyhow!("cannot open two UDP ports from {port}: {error}; choose others with rtsp.udp_port"))?;
            anyhow::Ok((listener, udp))
        });
        let (rtsp, http) = (
            rtsp.transpose()?,
            inherited.listen("http", settings.listen, "--listen")?,
        );
        inherited.0.first().map_or(
            Ok(Self {
                http,
                https,
                admin,
                rtsp,
            }),
            |(_, address, _)| {
                Err(anyhow!(
                    "systemd passed a socket on {address}, but no listener is configured with that port"
                ))
            },
        )
    }
}
