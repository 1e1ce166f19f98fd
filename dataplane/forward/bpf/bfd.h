// The dataplane's part in BFD.
//
// It hands the daemon the packets of the peers that it names, and those that other
// programs here send to them. So the daemon binds no port that such a program needs.
// While the daemon is late or gone, it answers the peer's packets in its place.
// Once the lease has ended it lets none of the daemon's out, and the sessions fail.
#pragma once

#include <linux/if_packet.h>
#include <linux/pkt_cls.h>

#include "signal.h"

#define BFD_PORT 3784
#define BFD_TTL 255
#define BFD_ROOM 128 // for a packet with any authentication
#define MAX_PEERS 4096

// These are in the second octet (RFC 5880 §4.1).
#define BFD_INIT_OR_UP 0x80
#define BFD_POLL 0x20
#define BFD_FINAL 0x10

struct control {
	__u8 diagnostic, flags, detect_mult, length;
	__be32 my_discriminator, your_discriminator;
	__be32 intervals[3];
};

struct datagram {
	struct udphdr udp;
	struct control control;
};

struct peer_key {
	__u8 address[16];
	__u32 ifindex;
};

struct peer {
	__u64 sent_at;     // by the daemon
	__u64 answered_at; // by us
	__u64 interval;    // between packets; zero unless the session is the daemon's, and up
	__u8 answer[sizeof(struct control)];
	__u16 source_port;
	__u8 ours; // the daemon runs the session
};

MAP(peers, BPF_MAP_TYPE_HASH, struct peer_key, struct peer, MAX_PEERS, BPF_F_NO_PREALLOC);

// This spares unicast traffic the rest while there are no peers.
volatile bool has_peers;

// parse_bfd puts the peer's address in the channel's source, whichever way the packet goes.
static __always_inline bool parse_bfd(struct packet *p, struct datagram *d)
{
	struct __sk_buff *skb = p->frame;

	if (!has_peers || belongs_to_vlan(p->frame, p->outbound))
		return false;
	if (skb->protocol == bpf_htons(ETH_P_IP)) {
		struct iphdr ip;

		if (bpf_skb_load_bytes(skb, p->network, &ip, sizeof(ip)) || ip.ihl != 5 || ip.ttl != BFD_TTL ||
		    ip.protocol != IPPROTO_UDP || bpf_ntohs(ip.frag_off) & 0x3fff)
			return false;
		p->channel.source[10] = p->channel.source[11] = 0xff;
		__builtin_memcpy(&p->channel.source[12], p->outbound ? &ip.daddr : &ip.saddr, 4);
		p->header = sizeof(ip);
		p->length = bpf_ntohs(ip.tot_len);
	} else if (skb->protocol == bpf_htons(ETH_P_IPV6)) {
		struct ipv6hdr ip;

		if (bpf_skb_load_bytes(skb, p->network, &ip, sizeof(ip)) || ip.hop_limit != BFD_TTL || ip.nexthdr != IPPROTO_UDP)
			return false;
		__builtin_memcpy(p->channel.source, p->outbound ? &ip.daddr : &ip.saddr, 16);
		p->header = sizeof(ip);
		p->length = sizeof(ip) + bpf_ntohs(ip.payload_len);
		p->ipv6 = true;
	} else {
		return false;
	}
	return p->length <= BFD_ROOM && !bpf_skb_load_bytes(skb, p->network + p->header, d, sizeof(*d)) &&
	       d->udp.dest == bpf_htons(BFD_PORT);
}

static __always_inline struct peer *find_peer(const struct packet *p)
{
	struct peer_key key = { .ifindex = p->ifindex };

	__builtin_memcpy(key.address, p->channel.source, sizeof(key.address));
	return bpf_map_lookup_elem(&peers, &key);
}

// hand_over has a budget for each peer, so that a flood in one's name harms no other.
static __always_inline void hand_over(const struct packet *p, enum kind kind)
{
	if (may_signal(p, kind, 128, 100 * MILLISECOND))
		emit(BFD_PACKETS, p, kind, p->length, BFD_ROOM);
}

static __always_inline bool daemon_is_late(const struct peer *peer, __u64 now)
{
	return (__s64)(now - peer->sent_at) > (__s64)(peer->interval + MILLISECOND);
}

// swap exchanges two neighbouring fields. That changes no checksum.
static __always_inline long swap(struct __sk_buff *skb, __u32 offset, const __u32 size)
{
	__u8 fields[32];

	return bpf_skb_load_bytes(skb, offset, fields, 2 * size) || bpf_skb_store_bytes(skb, offset, fields + size, size, 0) ||
	       bpf_skb_store_bytes(skb, offset + size, fields, size, 0);
}

// reflect turns the peer's packet into ours.
static __always_inline int reflect(const struct packet *p, struct datagram *received, const struct peer *peer)
{
	struct __sk_buff *skb = p->frame;
	struct datagram answer = { .udp = received->udp };
	__u32 udp = p->network + p->header;

	answer.udp.source = bpf_htons(peer->source_port);
	__builtin_memcpy(&answer.control, peer->answer, sizeof(answer.control));
	if (received->control.flags & BFD_POLL)
		answer.control.flags |= BFD_FINAL;
	__u32 difference = bpf_csum_diff((__be32 *)received, sizeof(*received), (__be32 *)&answer, sizeof(answer), 0);

	if (p->network && swap(skb, 0, ETH_ALEN))
		return TC_ACT_SHOT;
	if (p->ipv6 ? swap(skb, p->network + offsetof(struct ipv6hdr, saddr), 16) :
		      swap(skb, p->network + offsetof(struct iphdr, saddr), 4))
		return TC_ACT_SHOT;
	if (bpf_skb_store_bytes(skb, udp, &answer, sizeof(answer), 0) ||
	    bpf_l4_csum_replace(skb, udp + offsetof(struct udphdr, check), 0, difference, BPF_F_MARK_MANGLED_0))
		return TC_ACT_SHOT;
	return bpf_redirect(skb->ifindex, 0);
}

// bfd_ingress and bfd_egress return a verdict.
static __noinline int bfd_ingress(struct packet *p)
{
	struct datagram d;
	struct peer *peer = parse_bfd(p, &d) ? find_peer(p) : NULL;

	if (!peer || p->frame->pkt_type != PACKET_HOST)
		return TC_ACT_UNSPEC;
	hand_over(p, BFD_RECEIVED);

	const struct control *ours = (const struct control *)peer->answer;

	if (!peer->ours || d.control.your_discriminator != ours->my_discriminator || acting == WATCHING)
		return TC_ACT_UNSPEC;

	__u64 now = bpf_ktime_get_ns();
	bool up = peer->interval && d.control.flags & BFD_INIT_OR_UP && d.control.my_discriminator == ours->your_discriminator;
	// The limit on the rate also keeps two dataplanes from answering each other for ever.
	bool due = d.control.flags & BFD_POLL || now - peer->answered_at > peer->interval / 2;

	if (!up || !due || !daemon_is_late(peer, now) || now > lease || p->length != p->header + sizeof(d))
		return TC_ACT_SHOT;
	peer->answered_at = now;
	return reflect(p, &d, peer);
}

static __noinline int bfd_egress(struct packet *p, bool from_daemon)
{
	struct datagram d;
	struct peer *peer = parse_bfd(p, &d) ? find_peer(p) : NULL;
	__u64 now = bpf_ktime_get_ns();

	if (!peer)
		return TC_ACT_UNSPEC;
	if (from_daemon) {
		peer->sent_at = now;
		return now > lease ? TC_ACT_SHOT : TC_ACT_UNSPEC;
	}
	hand_over(p, BFD_OVERHEARD);
	// Another program's first packet would fail the session, so the daemon gets to close it first.
	if (peer->interval && !daemon_is_late(peer, now))
		return TC_ACT_SHOT;
	peer->interval = 0;
	return TC_ACT_UNSPEC;
}
