// Reading and rewriting a packet's headers.
#pragma once

#include <stdbool.h>
#include <linux/in.h>
#include <linux/ip.h>
#include <linux/ipv6.h>
#include <linux/udp.h>
#include <bpf/bpf_endian.h>

#include "maps.h"

struct packet {
	struct __sk_buff *skb;
	struct channel channel;
	__u32 network;     // where the IP header starts
	__u32 length;      // from there
	__u32 wire_length; // the same, once the card has cut it into datagrams
	__u32 identity;    // IPv4's identification, flags and offset
	__u16 header;      // the length of the IP header
	__u16 checksum;    // of an IPv4 header, as received
	__u8 ttl;
	__u8 protocol;
	bool ipv6;
	bool routable; // its group is wider than the link
	bool outbound; // a program on this machine sent it
};

static __always_inline void count(enum stat stat)
{
	__u64 *value = bpf_map_lookup_elem(&stats, &stat);

	if (value)
		*value += 1;
}

static __always_inline __u32 parse_ipv4(struct packet *p)
{
	struct iphdr ip;

	if (bpf_skb_load_bytes(p->skb, p->network, &ip, sizeof(ip)) || ip.version != 4 || ip.ihl < 5 ||
	    !IN_MULTICAST(bpf_ntohl(ip.daddr)))
		return 0;
	p->channel.source[10] = p->channel.source[11] = p->channel.group[10] = p->channel.group[11] = 0xff;
	__builtin_memcpy(&p->channel.source[12], &ip.saddr, 4);
	__builtin_memcpy(&p->channel.group[12], &ip.daddr, 4);
	p->length = bpf_ntohs(ip.tot_len);
	__builtin_memcpy(&p->identity, &ip.id, 4);
	p->checksum = ip.check;
	p->ttl = ip.ttl;
	p->protocol = ip.protocol;
	p->routable = bpf_ntohl(ip.daddr) > INADDR_MAX_LOCAL_GROUP && ip.protocol != IPPROTO_IGMP;
	return ip.ihl * 4;
}

static __always_inline __u32 parse_ipv6(struct packet *p)
{
	struct ipv6hdr ip;

	if (bpf_skb_load_bytes(p->skb, p->network, &ip, sizeof(ip)) || ip.version != 6 ||
	    ip.daddr.in6_u.u6_addr8[0] != 0xff)
		return 0;
	__builtin_memcpy(p->channel.source, &ip.saddr, 16);
	__builtin_memcpy(p->channel.group, &ip.daddr, 16);
	p->length = sizeof(ip) + bpf_ntohs(ip.payload_len);
	p->ttl = ip.hop_limit;
	p->protocol = ip.nexthdr;
	p->ipv6 = true;

	// RFC 4291 §2.5.6, §2.7: nothing to or from the link's scope leaves it.
	bool link_source = p->channel.source[0] == 0xfe && (p->channel.source[1] & 0xc0) == 0x80;
	p->routable = (p->channel.group[1] & 0x0f) > 2 && !link_source;
	return sizeof(ip);
}

// parse reports whether the packet is IP multicast on this very link. A tagged
// frame comes by again on its VLAN's interface.
static __always_inline bool parse(struct packet *p)
{
	struct __sk_buff *skb = p->skb;
	__u32 header = 0;

	if (skb->vlan_present)
		return false;
	if (skb->protocol == bpf_htons(ETH_P_IP))
		header = parse_ipv4(p);
	else if (skb->protocol == bpf_htons(ETH_P_IPV6))
		header = parse_ipv6(p);
	if (!header || p->length < header || p->network + p->length > skb->len)
		return false;
	p->header = header;
	p->wire_length = skb->gso_size ? header + sizeof(struct udphdr) + skb->gso_size : p->length;
	return true;
}

// family returns an index whose bounds the verifier can see.
static __always_inline __u64 family(const struct packet *p)
{
	__u64 index = p->ipv6;

	barrier_var(index);
	return index & 1;
}

// is_ssm knows the standard ranges: 232/8 and ff3x::/32.
static __always_inline bool is_ssm(const struct packet *p)
{
	const __u8 *g = p->channel.group;

	return p->ipv6 ? g[1] >> 4 == 3 && !g[2] && !g[3] : g[12] == 232;
}

// is_membership reports whether the packet may be IGMP or MLD.
static __always_inline bool is_membership(const struct packet *p)
{
	return p->ttl == 1 && p->protocol == (p->ipv6 ? IPPROTO_HOPOPTS : IPPROTO_IGMP);
}

// is_v3_report tells IGMPv3 and MLDv2 reports from the kernel's other membership packets.
static __always_inline bool is_v3_report(const struct packet *p)
{
	const __u32 hop_by_hop = 8; // with the Router Alert
	__u8 type;

	return !bpf_skb_load_bytes(p->skb, p->network + p->header + (p->ipv6 ? hop_by_hop : 0), &type, 1) &&
	       type == (p->ipv6 ? 143 : 0x22);
}

// set_hops makes the packet as it arrived (0), or one hop older (1).
static __always_inline long set_hops(const struct packet *p, __u8 hops)
{
	__u8 ttl = p->ttl - hops;

	if (p->ipv6)
		return bpf_skb_store_bytes(p->skb, p->network + offsetof(struct ipv6hdr, hop_limit), &ttl, 1,
					   BPF_F_RECOMPUTE_CSUM);

	__u32 sum = p->checksum + (hops ? bpf_htons(0x0100) : 0); // RFC 1624
	struct {
		__u8 ttl, protocol;
		__u16 checksum;
	} fields = { ttl, p->protocol, sum + (hops && sum >= 0xffff) };
	return bpf_skb_store_bytes(p->skb, p->network + offsetof(struct iphdr, ttl), &fields, sizeof(fields), 0);
}

// set_ethernet addresses the frame to its group (RFC 1112 §6.4, RFC 2464 §7).
static __always_inline long set_ethernet(const struct packet *p, const __u8 source[ETH_ALEN])
{
	const __u8 *low = &p->channel.group[12];
	struct ethhdr eth = {
		.h_dest = { 0x01, 0x00, 0x5e, low[1] & 0x7f, low[2], low[3] },
		.h_proto = p->skb->protocol,
	};

	if (p->ipv6) {
		eth.h_dest[0] = eth.h_dest[1] = 0x33;
		__builtin_memcpy(&eth.h_dest[2], low, 4);
	}
	__builtin_memcpy(eth.h_source, source, ETH_ALEN);
	return bpf_skb_store_bytes(p->skb, 0, &eth, sizeof(eth), 0);
}
