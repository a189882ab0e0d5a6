//! The address that other regions dial.

use serde_json::Value;

use crate::api::{Expose, ServiceType};
use crate::conditions::{Problem, Result};
use crate::names::PORT;
use crate::platform::Child;

/// `node` is the address of the replica's node, if it has one.
pub fn external_address(expose: &Expose, service: &Child, node: Option<String>) -> Result<String> {
    let name = service.name();
    let given = expose.addresses.as_ref().and_then(|addresses| addresses.get(name)).or(expose.address.as_ref());
    let address = match (given, expose.r#type) {
        (Some(given), _) => given.replace("{replica}", name),
        (None, ServiceType::LoadBalancer) => {
            let host = |ingress: &Value| ingress["ip"].as_str().or(ingress["hostname"].as_str()).map(String::from);
            let Some(host) = service.list("/status/loadBalancer/ingress").iter().find_map(host) else {
                let message = format!(
                    "Service {name} has no load balancer address yet; if this cluster has no load balancers, \
                     set expose.type to NodePort"
                );
                return Err(Problem::new("AddressPending", message));
            };
            join(&host, PORT.into())
        }
        (None, ServiceType::NodePort) => match node.zip(service.body["spec"]["ports"][0]["nodePort"].as_u64()) {
            Some((host, port)) => join(&host, port),
            None => return Err(Problem::new("Waiting", format!("{name} is on no node yet"))),
        },
        (None, ServiceType::ClusterIP) => {
            return Err(Problem::new("AddressMissing", format!("add {name} to the SpiderCluster's expose.addresses")));
        }
    };
    spider_net::config::check_dialable(&address).map_err(|error| Problem::new("AddressInvalid", error))?;
    Ok(address)
}

fn join(host: &str, port: u64) -> String {
    if host.contains(':') { format!("[{host}]:{port}") } else { format!("{host}:{port}") }
}

#[cfg(test)]
mod tests {
    use kube::api::ObjectMeta;
    use serde_json::json;

    use super::*;
    use crate::fixtures::yaml;
    use crate::platform::Kind;

    fn address(expose: &str, ingress: &str, node: Option<&str>) -> Result<String, &'static str> {
        let status = json!({"loadBalancer": {"ingress": yaml::<Value>(ingress)}});
        let service = Child {
            kind: Kind::Service,
            meta: ObjectMeta { name: Some("r-0".into()), ..ObjectMeta::default() },
            body: json!({"spec": {"ports": [{"nodePort": 30001}]}, "status": status}),
        };
        external_address(&yaml(expose), &service, node.map(Into::into)).map_err(|problem| problem.reason)
    }

    #[test]
    fn k6_a_load_balancer_is_pending_then_an_ip_or_a_name() {
        let balanced = |ingress| address("{type: LoadBalancer}", ingress, None);
        assert_eq!(balanced("[]"), Err("AddressPending"));
        assert_eq!(balanced("[{ip: 192.0.2.1}]").unwrap(), "192.0.2.1:7400");
        assert_eq!(balanced("[{ip: '2001:db8::1'}]").unwrap(), "[2001:db8::1]:7400");
        assert_eq!(balanced("[{hostname: lb.example}]").unwrap(), "lb.example:7400");
    }

    #[test]
    fn a_given_address_comes_before_a_discovered_one() {
        let on_node = |expose| address(expose, "[]", Some("192.0.2.9"));
        assert_eq!(on_node("{type: NodePort}").unwrap(), "192.0.2.9:30001");
        assert_eq!(on_node("{type: NodePort, address: '{replica}.example:1'}").unwrap(), "r-0.example:1");
        assert_eq!(on_node("{type: ClusterIP, address: 'a:1', addresses: {r-0: 'b:2'}}").unwrap(), "b:2");
        assert_eq!(on_node("{type: ClusterIP, addresses: {r-1: 'b:2'}}"), Err("AddressMissing"));
        assert_eq!(on_node("{type: ClusterIP, address: 'a:99999'}"), Err("AddressInvalid"));
    }
}
