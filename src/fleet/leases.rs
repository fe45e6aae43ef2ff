//! Keeps this node's lease on the link. `link::lease` has the reasoning.

use std::sync::Arc;

use tokio::time::sleep;

use super::Fleet;
use crate::link::lease::{LeaseRequest, LinkLease, RENEWAL, TERM};
use crate::metrics;
use crate::time::Time;
use crate::units::Rate;

/// Drops the leases that have run out by Redis's own clock, and grants what room there is. Returns
/// that, and what the other nodes want.
const RENEW: &str = r"
local node, part, link, nodes, term = ARGV[1], tonumber(ARGV[2]), tonumber(ARGV[3]), tonumber(ARGV[4]), tonumber(ARGV[5])
local time = redis.call('TIME')
local now, room, others = time[1] * 1000 + math.floor(time[2] / 1000), link, {}
local book = redis.call('HGETALL', KEYS[1])
for at = 1, #book, 2 do
  local granted, expires, wants = string.match(book[at + 1], '(%d+) (%d+) (.*)')
  if tonumber(expires) < now then
    redis.call('HDEL', KEYS[1], book[at])
  elseif book[at] ~= node then
    room, others[#others + 1] = room - granted, wants
  end
end
local granted = math.floor(math.max(0, math.min(part, room - math.max(0, nodes - 1 - #others) * link / nodes)))
redis.call('HSET', KEYS[1], node, string.format('%.0f %.0f %s', granted, now + term, ARGV[6]))
redis.call('PEXPIRE', KEYS[1], 2 * term)
return {granted, others}
";

impl Fleet {
    /// Never returns.
    pub(super) async fn keep_lease(self: Arc<Self>) {
        let (pacer, metrics) = (&self.services.pacer, &self.services.metrics);
        let (mut lease, mut others, mut was_connected) =
            (LinkLease::new(Time::now()), Vec::new(), None);
        loop {
            let (wanted, asked_at) = (pacer.wants(), Time::now());
            let (link, wants) = wanted.unwrap_or_default();
            let hold = |lease: &LinkLease| {
                let rate = wanted.map(|_| lease.rate(link, self.settings.nodes, Time::now()));
                metrics::set(&metrics.fleet_lease, rate.unwrap_or_default().0 / 8);
                pacer.set_lease(rate);
            };
            let part = wants.fair_part(&others, link, self.settings.nodes);
            // What is given up must be unused before another node can take it.
            if was_connected == Some(true) {
                lease.renew(
                    lease.rate(link, self.settings.nodes, asked_at).min(part),
                    asked_at,
                );
            }
            hold(&lease);
            let answer = self.renew(part, link, wants).await;
            was_connected = Some(answer.is_ok());
            self.faults.note("the lease on the link", &answer);
            match answer {
                Ok((granted, wants)) => {
                    lease.renew(granted, asked_at);
                    others = wants;
                }
                Err(_) => lease.note_failure(),
            }
            hold(&lease);
            sleep(RENEWAL).await;
        }
    }

    async fn renew(
        &self,
        part: Rate,
        link: Rate,
        wants: LeaseRequest,
    ) -> anyhow::Result<(Rate, Vec<LeaseRequest>)> {
        let mut command = redis::cmd("EVAL");
        command
            .arg(RENEW)
            .arg(1)
            .arg(self.key("leases"))
            .arg(self.identity.name())
            .arg(&[
                part.0,
                link.0,
                self.settings.nodes.into(),
                TERM.as_millis() as u64,
            ])
            .arg(serde_json::to_string(&wants)?);
        let (granted, others): (u64, Vec<String>) = self.redis.ask(&command).await?;
        Ok((
            Rate(granted),
            others
                .iter()
                .map(|wants| serde_json::from_str(wants).unwrap_or_default())
                .collect(),
        ))
    }
}
