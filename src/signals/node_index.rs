//! Finds the Node that a series belongs to, from labels that may hold a name or an address.

use std::collections::HashMap;
use std::net::{IpAddr, SocketAddr};

use crate::schedule::Name;

/// Finds a Node by its name, or by one of its addresses.
#[derive(Debug, Default)]
pub struct NodeIndex {
    /// An address that two nodes share maps to `None`, since it identifies neither.
    by_host: HashMap<String, Option<Name>>,
}

impl NodeIndex {
    /// Indexes `nodes`, each given as its name and its addresses.
    pub fn new<'a>(nodes: impl Iterator<Item = (&'a Name, &'a [String])> + Clone) -> Self {
        let mut by_host = HashMap::new();
        for (name, addresses) in nodes.clone() {
            for address in addresses {
                let owner = by_host.entry(canonical_host(address)).or_insert_with(|| Some(name.clone()));
                if owner.as_ref() != Some(name) {
                    *owner = None;
                }
            }
        }

        // Names go in last, so that a node's name wins over another node's address.
        for (name, _) in nodes {
            by_host.insert(name.to_string(), Some(name.clone()));
        }
        Self { by_host }
    }

    /// The node that is named by the first of `label_values` that names one.
    pub(super) fn find(&self, label_values: &[Box<str>]) -> Option<&Name> {
        label_values.iter().find_map(|value| self.by_host.get(&canonical_host(value))?.as_ref())
    }
}

/// Removes any port from `text`, and gives a host name in lower case or an IP address in its canonical spelling.
fn canonical_host(text: &str) -> String {
    if let Ok(socket) = text.parse::<SocketAddr>() {
        return socket.ip().to_canonical().to_string();
    }
    if let Ok(ip) = text.trim_matches(['[', ']']).parse::<IpAddr>() {
        return ip.to_canonical().to_string();
    }
    let host_name = text.split_once(':').map_or(text, |(host_name, _port)| host_name);
    host_name.to_lowercase()
}

#[cfg(test)]
pub(super) mod tests {
    use super::*;

    /// The nodes `a` and `b`, which share the address 198.51.100.9.
    pub fn index() -> NodeIndex {
        let addresses = |list: &[&str]| list.iter().map(|address| address.to_string()).collect::<Vec<_>>();
        let nodes: [(Name, _); 2] = [
            ("a".into(), addresses(&["192.0.2.1", "198.51.100.9"])),
            ("b".into(), addresses(&["2001:db8:0::2", "B.lan", "198.51.100.9"])),
        ];
        NodeIndex::new(nodes.iter().map(|(name, addresses)| (name, &addresses[..])))
    }

    #[test]
    fn series_match_nodes_by_name_or_address() {
        let index = index();
        for (labels, node) in [
            (&["a"][..], Some("a")),
            (&["192.0.2.1:9100"], Some("a")),
            (&["[2001:db8::2]:9100"], Some("b")),
            (&["2001:db8::2"], Some("b")),
            (&["b.lan:9100"], Some("b")),
            (&["b", "192.0.2.1:9100"], Some("b")),
            (&["other", "192.0.2.1:9100"], Some("a")),
            (&["198.51.100.9:9100"], None),
        ] {
            let labels: Vec<Box<str>> = labels.iter().map(|label| (*label).into()).collect();
            assert_eq!(index.find(&labels).map(|name| &**name), node, "{labels:?}");
        }
    }
}
