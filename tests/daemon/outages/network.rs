//! A network of a test's own, in which the kernel shapes the link to the far side and can drop all of it.

use std::net::{Ipv4Addr, UdpSocket};
use std::sync::Arc;
use std::{env, fs, thread};

use parking_lot::Mutex;
use tempfile::NamedTempFile;

use crate::support::{Process, command};

const INSIDE: &str = "IN_NETWORK_NAMESPACE";

/// Addresses beyond the link.
const FAR_SIDE: &str = "127.9.0.0/16";
const NAME_SERVER: Ipv4Addr = Ipv4Addr::new(127, 9, 0, 53);
pub const SERVERS: [Ipv4Addr; 2] = [Ipv4Addr::new(127, 9, 0, 1), Ipv4Addr::new(127, 9, 0, 2)];

pub struct Network {
    /// What DNS gives for every name. `None` while it does not answer.
    address: Arc<Mutex<Option<Ipv4Addr>>>,
}

/// Runs the calling test again in new namespaces, and `scenario` there.
pub fn in_own_network(scenario: impl FnOnce(&Network)) {
    if env::var_os(INSIDE).is_some() {
        return scenario(&Network::set_up());
    }
    let output = command("unshare")
        .args(["--map-root-user", "--net", "--mount"])
        .arg(env::current_exe().unwrap())
        .args(["--exact", thread::current().name().unwrap()])
        .env(INSIDE, "1")
        .output()
        .unwrap();
    let report = String::from_utf8_lossy(&[output.stdout, output.stderr].concat()).into_owned();
    assert!(report.contains("test result: ok. 1 passed"), "{report}");
}

#[track_caller]
fn run(line: &str) -> String {
    let (program, arguments) = line.split_once(' ').unwrap();
    Process::output_of(command(program).args(arguments.split(' ')))
}

impl Network {
    fn set_up() -> Self {
        assert_eq!(
            run("ip -oneline link show up"),
            "",
            "this namespace is in use"
        );
        run("ip link set lo up mtu 1500");
        run("tc qdisc add dev lo root handle 1: htb direct_qlen 100000");
        run("tc class add dev lo parent 1: classid 1:1 htb rate 40mbit");
        for end in ["src", "dst"] {
            run(&format!(
                "tc filter add dev lo parent 1: protocol ip u32 match ip {end} {FAR_SIDE} flowid 1:1"
            ));
        }
        for (path, text) in [
            ("/etc/resolv.conf", format!("nameserver {NAME_SERVER}\n")),
            (
                "/etc/nsswitch.conf",
                "passwd: files\nhosts: files dns\n".into(),
            ),
        ] {
            let file = NamedTempFile::new().unwrap();
            fs::write(&file, text).unwrap();
            run(&format!("mount --bind {} {path}", file.path().display()));
        }

        let address = Arc::new(Mutex::new(Some(SERVERS[0])));
        let (socket, current) = (UdpSocket::bind((NAME_SERVER, 53)).unwrap(), address.clone());
        thread::spawn(move || {
            let mut query = [0; 512];
            while let Ok((length, client)) = socket.recv_from(&mut query) {
                if let Some(address) = *current.lock() {
                    socket
                        .send_to(&dns_answer(&query[..length], address), client)
                        .unwrap();
                }
            }
        });
        let network = Self { address };
        network.mend();
        network
    }

    /// Every packet to or from the far side vanishes.
    pub fn cut(&self) {
        run("tc qdisc replace dev lo parent 1:1 blackhole");
    }

    pub fn mend(&self) {
        run("tc qdisc replace dev lo parent 1:1 pfifo limit 1000");
    }

    pub fn resolve_to(&self, address: Option<Ipv4Addr>) {
        *self.address.lock() = address;
    }
}

/// RFC 1035, section 4.1. A question for anything but an IPv4 address gets no record.
fn dns_answer(query: &[u8], address: Ipv4Addr) -> Vec<u8> {
    let (id, question) = (&query[..2], &query[12..]);
    let is_for_ipv4 = question.ends_with(&[0, 1, 0, 1]);
    let header = [0x81, 0x80, 0, 1, 0, is_for_ipv4.into(), 0, 0, 0, 0];
    let mut answer = [id, &header, question].concat();
    if is_for_ipv4 {
        answer.extend([0xc0, 12, 0, 1, 0, 1, 0, 0, 0, 1, 0, 4]);
        answer.extend(address.octets());
    }
    answer
}
