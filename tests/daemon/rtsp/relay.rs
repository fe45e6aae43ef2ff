//! A bad network between an RTSP client and the daemon: a capped rate, a short queue, and losses in
//! bursts. It carries one session, and its threads end when that has been quiet for a while.

use std::io::{BufRead, BufReader, IoSliceMut, Write};
use std::net::{Shutdown, SocketAddr, TcpListener, TcpStream, UdpSocket};
use std::os::fd::AsRawFd;
use std::sync::{Arc, OnceLock, mpsc};
use std::thread;
use std::time::{Duration, Instant, UNIX_EPOCH};

use nix::errno::Errno;
use nix::sys::socket::{ControlMessageOwned, MsgFlags, SockaddrIn, recvmsg, setsockopt, sockopt};
use nix::sys::time::{TimeVal, TimeValLike};

use crate::support::TIMEOUT;

const QUEUE: Duration = Duration::from_millis(200);
const DELAY: Duration = Duration::from_millis(10);
const MEAN_BURST: f64 = 3.0;

/// The ports for RTP and RTCP, at the client and at the server.
type Ports = [OnceLock<[u16; 2]>; 2];

/// Gilbert's model of burst loss: two states, and all is lost in the bad one.
struct Gilbert {
    random: fastrand::Rng,
    loss: f64,
    is_bad: bool,
}

impl Gilbert {
    fn new(loss: f64, seed: u64) -> Self {
        Self {
            random: fastrand::Rng::with_seed(seed),
            loss,
            is_bad: false,
        }
    }

    fn loses_next(&mut self) -> bool {
        let chance = if self.is_bad {
            1.0 - 1.0 / MEAN_BURST
        } else {
            self.loss / (1.0 - self.loss) / MEAN_BURST
        };
        self.is_bad = self.random.f64() < chance;
        self.is_bad
    }
}

/// Returns the address to connect to. Of the packets to the client, `loss` are lost.
pub fn start(server: SocketAddr, rate: f64, loss: f64, seed: u64) -> SocketAddr {
    let (listener, ports) = (
        TcpListener::bind("127.0.0.1:0").unwrap(),
        Arc::new(Ports::default()),
    );
    let sockets = Arc::new([bind(), bind()]);
    let (address, own) = (
        listener.local_addr().unwrap(),
        [0, 1].map(|which| sockets[which].local_addr().unwrap().port()),
    );
    let ((arrivals, arrived), (departures, departing)) = (
        mpsc::channel(),
        mpsc::channel::<(Instant, usize, Vec<u8>)>(),
    );

    for which in [0, 1] {
        let (sockets, ports, arrivals) = (sockets.clone(), ports.clone(), arrivals.clone());
        thread::spawn(move || {
            let mut packet = [0; 2048];
            while let Some((length, from, arrived)) = receive(&sockets[which], &mut packet) {
                match ports[1].wait()[which] {
                    port if port == from => arrivals
                        .send((arrived, which, packet[..length].to_vec()))
                        .unwrap(),
                    port => drop(sockets[which].send_to(&packet[..length], ("127.0.0.1", port))),
                }
            }
        });
    }
    thread::spawn(move || {
        // RTP and RTCP race each other here, so one sequence for both would differ from run to run.
        let mut losses = [seed, !seed].map(|seed| Gilbert::new(loss, seed));
        let mut free_at = Instant::now();
        for (now, which, packet) in arrived {
            let is_lost = losses[which].loses_next();
            if free_at.saturating_duration_since(now) < QUEUE {
                free_at =
                    free_at.max(now) + Duration::from_secs_f64(8.0 * packet.len() as f64 / rate);
                (!is_lost).then(|| departures.send((free_at + DELAY, which, packet)));
            }
        }
    });
    let known = ports.clone();
    thread::spawn(move || {
        for (due, which, packet) in departing {
            thread::sleep(due.saturating_duration_since(Instant::now()));
            drop(sockets[which].send_to(&packet, ("127.0.0.1", known[0].wait()[which])));
        }
    });
    thread::spawn(move || {
        let (client, server) = (
            listener.accept().unwrap().0,
            TcpStream::connect(server).unwrap(),
        );
        thread::scope(|scope| {
            scope.spawn(|| copy(&client, &server, "client_port=", &ports[0], own));
            copy(&server, &client, "server_port=", &ports[1], own);
        });
    });
    address
}

fn bind() -> UdpSocket {
    let socket = UdpSocket::bind("127.0.0.1:0").unwrap();
    socket.set_read_timeout(Some(TIMEOUT)).unwrap();
    setsockopt(&socket, sockopt::ReceiveTimestamp, &true).unwrap();
    setsockopt(&socket, sockopt::RcvBuf, &(4 << 20)).unwrap();
    socket
}

/// The next packet's length, the port that sent it, and when the kernel had it. By the relay's own
/// clock, a moment without a CPU would look like a burst, and overflow the queue.
fn receive(socket: &UdpSocket, packet: &mut [u8]) -> Option<(usize, u16, Instant)> {
    let (mut buffers, mut control) = ([IoSliceMut::new(packet)], nix::cmsg_space!(TimeVal));
    loop {
        let message = match recvmsg::<SockaddrIn>(
            socket.as_raw_fd(),
            &mut buffers,
            Some(&mut control),
            MsgFlags::empty(),
        ) {
            Err(Errno::EINTR) => continue,
            message => message.ok()?,
        };
        let Some(ControlMessageOwned::ScmTimestamp(time)) = message.cmsgs().unwrap().next() else {
            panic!("the kernel gave no time")
        };
        let arrived = UNIX_EPOCH + Duration::from_micros(time.num_microseconds() as u64);
        return Some((
            message.bytes,
            message.address?.port(),
            Instant::now() - arrived.elapsed().unwrap_or_default(),
        ));
    }
}

/// Copies messages, with the relay's `own` ports in the place of those after `name`.
fn copy(
    from: &TcpStream,
    mut to: &TcpStream,
    name: &str,
    theirs: &OnceLock<[u16; 2]>,
    own: [u16; 2],
) {
    for mut line in BufReader::new(from).lines().map_while(Result::ok) {
        if let Some(pair) = line
            .split(name)
            .nth(1)
            .and_then(|rest| rest.split(';').next())
        {
            theirs.get_or_init(|| {
                <[&str; 2]>::from(pair.split_once('-').unwrap()).map(|port| port.parse().unwrap())
            });
            line = line.replace(
                &format!("{name}{pair}"),
                &format!("{name}{}-{}", own[0], own[1]),
            );
        }
        drop(to.write_all(format!("{line}\r\n").as_bytes()));
    }
    drop(to.shutdown(Shutdown::Both));
}
