//! Keeps deliveries away from addresses that are not on the public internet.

use std::net::{IpAddr, Ipv4Addr, Ipv6Addr};

use ipnet::{IpNet, Ipv4Net, Ipv6Net};
use url::{Host, Url};

/// What the operator lets webhooks reach beyond public `https://` addresses.
#[derive(Debug, Clone, Default)]
pub struct Guard {
    pub allow_http: bool,
    pub allow_loopback: bool,
    pub allow_networks: Vec<IpNet>,
}

/// Why a URL or an address may not be called.
#[derive(Debug, Clone, PartialEq, Eq, thiserror::Error)]
pub enum Refusal {
    #[error("the URL must begin with https://, not {0}:")]
    Scheme(String),
    #[error("the URL must begin with https://; the operator can allow http:// with --allow-http")]
    PlainHttp,
    #[error("the URL has no host")]
    NoHost,
    #[error("{0} is a loopback address, not a public one; the operator can allow it with --dev or --allow-networks")]
    Loopback(String),
    #[error("{address} is {kind}, not a public one; the operator can allow it with --allow-networks")]
    NotPublic { address: IpAddr, kind: &'static str },
}

const fn v4(octets: [u8; 4], prefix: u8) -> Ipv4Net {
    Ipv4Net::new_assert(Ipv4Addr::from_octets(octets), prefix)
}

const fn v6(first: u16, second: u16, prefix: u8) -> Ipv6Net {
    Ipv6Net::new_assert(Ipv6Addr::new(first, second, 0, 0, 0, 0, 0, 0), prefix)
}

const PRIVATE: &str = "a private address";
const LINK_LOCAL: &str = "a link-local address";
const DOCUMENTATION: &str = "a documentation address";
const MULTICAST: &str = "a multicast address";
const RESERVED: &str = "a reserved address";

/// IANA's special-purpose ranges, multicast, and Azure's host service, which sits in public space.
const CLOSED_V4: [(Ipv4Net, &str); 16] = [
    (v4([0, 0, 0, 0], 8), RESERVED),
    (v4([10, 0, 0, 0], 8), PRIVATE),
    (v4([100, 64, 0, 0], 10), "a carrier-grade NAT address"),
    (v4([127, 0, 0, 0], 8), "a loopback address"),
    (v4([168, 63, 129, 16], 32), "a cloud host's internal address"),
    (v4([169, 254, 0, 0], 16), LINK_LOCAL),
    (v4([172, 16, 0, 0], 12), PRIVATE),
    (v4([192, 0, 0, 0], 24), RESERVED),
    (v4([192, 0, 2, 0], 24), DOCUMENTATION),
    (v4([192, 88, 99, 0], 24), RESERVED),
    (v4([192, 168, 0, 0], 16), PRIVATE),
    (v4([198, 18, 0, 0], 15), "a benchmarking address"),
    (v4([198, 51, 100, 0], 24), DOCUMENTATION),
    (v4([203, 0, 113, 0], 24), DOCUMENTATION),
    (v4([224, 0, 0, 0], 4), MULTICAST),
    (v4([240, 0, 0, 0], 4), RESERVED),
];

/// Everything outside this is closed, whether or not `CLOSED_V6` has a name for it.
const GLOBAL_UNICAST: Ipv6Net = v6(0x2000, 0, 3);
const CLOSED_V6: [(Ipv6Net, &str); 6] = [
    (v6(0x2001, 0, 23), RESERVED),
    (v6(0x2001, 0xdb8, 32), DOCUMENTATION),
    (v6(0x3fff, 0, 20), DOCUMENTATION),
    (v6(0xfc00, 0, 7), PRIVATE),
    (v6(0xfe80, 0, 10), LINK_LOCAL),
    (v6(0xff00, 0, 8), MULTICAST),
];
const NAT64: Ipv6Net = v6(0x64, 0xff9b, 96);
const SIX_TO_FOUR: Ipv6Net = v6(0x2002, 0, 16);

impl Guard {
    /// Checks what the URL alone shows. The addresses behind a name need `check_address` when they are dialled.
    pub fn check_url(&self, url: &Url) -> Result<(), Refusal> {
        if !matches!(url.scheme(), "http" | "https") {
            return Err(Refusal::Scheme(url.scheme().to_owned()));
        }
        // The parser has already turned spellings such as 0x7f.1 and 2130706433 into addresses.
        match url.host().ok_or(Refusal::NoHost)? {
            Host::Ipv4(address) => self.check_address(address.into())?,
            Host::Ipv6(address) => self.check_address(address.into())?,
            Host::Domain(name) => self.check_name(name)?,
        }
        if url.scheme() == "http" && !self.allow_http { Err(Refusal::PlainHttp) } else { Ok(()) }
    }

    pub fn check_address(&self, address: IpAddr) -> Result<(), Refusal> {
        let address = address.to_canonical();
        if self.allow_networks.iter().any(|network| network.contains(&address)) {
            return Ok(());
        }
        if address.is_loopback() {
            return if self.allow_loopback { Ok(()) } else { Err(Refusal::Loopback(address.to_string())) };
        }
        let kind = match address {
            IpAddr::V4(address) => closed_v4(address),
            IpAddr::V6(address) => closed_v6(address),
        };
        kind.map_or(Ok(()), |kind| Err(Refusal::NotPublic { address, kind }))
    }

    fn check_name(&self, name: &str) -> Result<(), Refusal> {
        if name.trim_end_matches('.').rsplit('.').next() != Some("localhost") {
            return Ok(());
        }
        self.check_address(Ipv4Addr::LOCALHOST.into())
            .or_else(|_| self.check_address(Ipv6Addr::LOCALHOST.into()))
            .map_err(|_| Refusal::Loopback(name.to_owned()))
    }
}

fn closed_v4(address: Ipv4Addr) -> Option<&'static str> {
    CLOSED_V4.iter().find(|(range, _)| range.contains(&address)).map(|(_, kind)| *kind)
}

fn closed_v6(address: Ipv6Addr) -> Option<&'static str> {
    // A gateway forwards these to the IPv4 address inside them.
    for (range, bits_after) in [(NAT64, 0), (SIX_TO_FOUR, 80)] {
        if range.contains(&address) {
            return closed_v4(Ipv4Addr::from_bits((address.to_bits() >> bits_after) as u32));
        }
    }
    let named = CLOSED_V6.iter().find(|(range, _)| range.contains(&address)).map(|(_, kind)| *kind);
    named.or((!GLOBAL_UNICAST.contains(&address)).then_some(RESERVED))
}

#[cfg(test)]
mod tests {
    use super::*;

    fn check(guard: &Guard, url: &str) -> Result<(), Refusal> {
        guard.check_url(&url.parse().unwrap())
    }

    fn is_open(address: impl Into<IpAddr>) -> bool {
        Guard::default().check_address(address.into()).is_ok()
    }

    /// An IPv4 address itself, mapped, behind NAT64, and inside a 6to4 prefix.
    fn forms(address: Ipv4Addr) -> [IpAddr; 4] {
        let bits = u128::from(address.to_bits());
        let v6 = |bits| IpAddr::from(Ipv6Addr::from_bits(bits));
        [address.into(), v6(0xffff << 32 | bits), v6(0x64_ff9b << 96 | bits), v6(0x2002 << 112 | bits << 80 | 1)]
    }

    #[test]
    fn ipv4_ranges_are_closed_to_their_edges_in_every_form() {
        let spans = "0.0.0.0-0.255.255.255 10.0.0.0-10.255.255.255 100.64.0.0-100.127.255.255 \
            127.0.0.0-127.255.255.255 168.63.129.16-168.63.129.16 169.254.0.0-169.254.255.255 \
            172.16.0.0-172.31.255.255 192.0.0.0-192.0.0.255 192.0.2.0-192.0.2.255 192.88.99.0-192.88.99.255 \
            192.168.0.0-192.168.255.255 198.18.0.0-198.19.255.255 198.51.100.0-198.51.100.255 \
            203.0.113.0-203.0.113.255 224.0.0.0-255.255.255.255";
        for span in spans.split_whitespace() {
            let (first, last) = span.split_once('-').unwrap();
            let [first, last] = [first, last].map(|edge| edge.parse::<Ipv4Addr>().unwrap().to_bits());
            let cases =
                [(first.checked_sub(1), true), (Some(first), false), (Some(last), false), (last.checked_add(1), true)];
            for (bits, open) in cases {
                for address in bits.map(Ipv4Addr::from_bits).into_iter().flat_map(forms) {
                    assert_eq!(is_open(address), open, "{address}");
                }
            }
        }
    }

    #[test]
    fn ipv6_is_open_only_in_global_unicast() {
        let closed = ":: ::1 ::10.0.0.1 ::8.8.8.8 ::ffff:0:10.0.0.1 64:ff9b:1::1 100::1 1fff:ffff::1 2001::1 2001:2::1 \
            2001:1ff::1 2001:db8::1 3fff::1 3fff:fff::1 4000::1 5f00::1 fc00::1 fd00:ec2::254 fe80::1 fec0::1 ff02::1";
        let open = "2000::1 2001:200::1 2001:db7::1 2001:db9::1 2606:4700::1111 3fff:1000::1";
        for (addresses, expected) in [(closed, false), (open, true)] {
            for address in addresses.split_whitespace() {
                assert_eq!(is_open(address.parse::<Ipv6Addr>().unwrap()), expected, "{address}");
            }
        }
    }

    #[test]
    fn odd_spellings_of_loopback_need_dev() {
        let hosts = "127.0.0.1 127.1 2130706433 0x7f000001 0177.0.0.1 0x7f.1 127.0.0.1. %31%32%37.0.0.1 \
            １２７。０。０。１ [::1] [0:0:0:0:0:ffff:7f00:1] localhost LOCALHOST. app.localhost example.com@127.0.0.1 \
            127.0.0.1\\@example.com";
        let dev = Guard { allow_loopback: true, ..Guard::default() };
        for host in hosts.split_whitespace() {
            let url = format!("https://{host}/hook");
            assert!(check(&Guard::default(), &url).unwrap_err().to_string().contains("--dev"), "{host}");
            assert_eq!(check(&dev, &url), Ok(()), "{host}");
        }
        for host in ["0", "[::]", "10.0.0.1", "169.254.169.254", "0xa9fea9fe", "[64:ff9b::7f00:1]"] {
            let refusal = check(&dev, &format!("https://{host}")).unwrap_err();
            assert!(refusal.to_string().contains("--allow-networks"), "{host}");
        }
        assert_eq!(check(&Guard::default(), "https://localhost.example.com"), Ok(()));
    }

    #[test]
    fn each_setting_lifts_its_own_refusal_alone() {
        let http = Guard { allow_http: true, ..Guard::default() };
        assert_eq!(check(&Guard::default(), "http://example.com"), Err(Refusal::PlainHttp));
        assert_eq!(check(&http, "http://example.com"), Ok(()));
        assert_eq!(check(&http, "file:///etc/passwd"), Err(Refusal::Scheme("file".into())));
        assert!(check(&http, "http://10.1.0.1").is_err());

        let allow_networks = ["10.1.0.0/16", "127.0.0.1/32"].map(|range| range.parse().unwrap()).into();
        let networks = Guard { allow_networks, ..Guard::default() };
        for host in ["10.1.0.1", "[::ffff:10.1.0.1]", "localhost"] {
            assert_eq!(check(&networks, &format!("https://{host}")), Ok(()));
        }
        for url in ["https://10.2.0.1", "https://127.0.0.2", "http://10.1.0.1"] {
            assert!(check(&networks, url).is_err(), "{url}");
        }
    }
}
