// Telling an IPL's frames from the network's, on a link that carries both.
// docs/portals.md has the formats.
#pragma once

#include "conversation.h"

#define ADDRESSES (2 * ETH_ALEN)
#define MAX_TAGS 2
#define DEFAULT_I_SID 1

// retag keeps the tag's type and priority.
static __always_inline long retag(struct __sk_buff *skb, __u16 vid)
{
	__u32 type = skb->vlan_proto, tci = skb->vlan_tci;

	return bpf_skb_vlan_pop(skb) ?: bpf_skb_vlan_push(skb, type, (tci & ~VID_MASK) | vid);
}

// tag gives a frame its conversation's VID on the IPL. Conversation 0 has none to
// replace, so it gets a further tag.
static __always_inline long tag(struct __sk_buff *skb, const struct aggregate *a, __u32 place)
{
	__u32 id = conversation(skb, a->gateway_algorithm, a->number);
	struct entry *vid = find(TAG_OUT, a->number, place * CONVERSATIONS + id);

	if (!vid)
		return -1;
	return id ? retag(skb, vid->number) : bpf_skb_vlan_push(skb, tag_type(a->gateway_algorithm), vid->number);
}

static __always_inline long untag(struct __sk_buff *skb, __u16 id)
{
	return id ? retag(skb, id) : bpf_skb_vlan_pop(skb);
}

// encapsulate leaves the kernel's idea of the protocol and of the network header
// as they were, so that it can still segment the frame and sum it.
static __always_inline long encapsulate(struct __sk_buff *skb, const struct ipl *ipl)
{
	__u8 inner[ADDRESSES], outer[ADDRESSES];
	__be32 tags[MAX_TAGS] = {};
	__be16 shim[5] = {};
	__u32 length = ADDRESSES + sizeof(shim), count = 0;

	for (int i = 0; i < MAX_TAGS && skb->vlan_present; i++, count++) {
		tags[i] = bpf_htonl(bpf_ntohs(skb->vlan_proto) << 16 | skb->vlan_tci);
		if (bpf_skb_vlan_pop(skb))
			return -1;
	}
	if (ipl->method == BY_I_TAG) {
		shim[0] = bpf_htons(ETH_P_8021AH), shim[1] = bpf_htons(ipl->id >> 16), shim[2] = bpf_htons(ipl->id);
		length -= TAG_LEN;
	} else if (ipl->method == BY_B_VLAN) {
		shim[0] = bpf_htons(ETH_P_8021AD), shim[1] = bpf_htons(ipl->id);
		shim[2] = bpf_htons(ETH_P_8021AH), shim[4] = bpf_htons(DEFAULT_I_SID);
	} else { // the bottom of the stack, TTL 255, and a control word of zero: RFC 4448 §4.6
		shim[0] = bpf_htons(ETH_P_MPLS_UC), shim[1] = bpf_htons(ipl->id >> 4), shim[2] = bpf_htons(ipl->id << 12 | 0x1ff);
	}
	__builtin_memcpy(outer, ipl->addresses, ADDRESSES);
	if (skb->vlan_present || bpf_skb_load_bytes(skb, 0, inner, ADDRESSES) || bpf_skb_change_head(skb, length + count * TAG_LEN, 0) ||
	    bpf_skb_store_bytes(skb, 0, outer, ADDRESSES, 0) || bpf_skb_store_bytes(skb, ADDRESSES, shim, sizeof(shim), 0) ||
	    bpf_skb_store_bytes(skb, length, inner, ADDRESSES, 0))
		return -1;
	for (int i = 0; i < MAX_TAGS && i < count; i++)
		if (bpf_skb_store_bytes(skb, length + ADDRESSES + i * TAG_LEN, &tags[i], TAG_LEN, 0))
			return -1;
	return 0;
}

// set_type sets the EtherType, and the kernel's idea of it. No helper does that,
// but the kernel looks again when it takes a tag out of the frame's data.
static __always_inline long set_type(struct __sk_buff *skb, __be16 type)
{
	if (bpf_skb_store_bytes(skb, ADDRESSES, &type, sizeof(type), 0))
		return -1;
	return skb->protocol != type && (bpf_skb_vlan_push(skb, bpf_htons(ETH_P_8021Q), 0) || bpf_skb_vlan_push(skb, bpf_htons(ETH_P_8021Q), 0) ||
					 bpf_skb_vlan_pop(skb) || bpf_skb_vlan_pop(skb));
}

static __always_inline long decapsulate(struct __sk_buff *skb, enum method method)
{
	__u32 length = ETH_HLEN + (method == BY_PSEUDOWIRE ? 8 : 4), tags[MAX_TAGS] = {};
	__u8 inner[ADDRESSES];
	__be16 type;

	if ((method == BY_B_VLAN && bpf_skb_vlan_pop(skb)) || bpf_skb_load_bytes(skb, length, inner, ADDRESSES))
		return -1;
	for (int i = 0; i < MAX_TAGS; i++) {
		__u32 word = word_at(skb, length + ADDRESSES);

		if (!is_tag(bpf_htons(word >> 16)))
			break;
		tags[i] = word;
		length += TAG_LEN;
	}
	if (bpf_skb_load_bytes(skb, length + ADDRESSES, &type, sizeof(type)) || is_tag(type))
		return -1;
	// The kernel shortens only what it takes for IP.
	if (set_type(skb, type == bpf_htons(ETH_P_IPV6) ? type : bpf_htons(ETH_P_IP)) ||
	    bpf_skb_adjust_room(skb, -length, BPF_ADJ_ROOM_MAC, BPF_F_ADJ_ROOM_FIXED_GSO) || set_type(skb, type) ||
	    bpf_skb_store_bytes(skb, 0, inner, ADDRESSES, 0))
		return -1;
	for (int i = MAX_TAGS - 1; i >= 0; i--)
		if (tags[i] && bpf_skb_vlan_push(skb, bpf_htons(tags[i] >> 16), tags[i]))
			return -1;
	return 0;
}

// find_ipl returns the IPL that a frame on a shared link belongs to, if any.
static __always_inline struct entry *find_ipl(struct __sk_buff *skb)
{
	bool i_tag = skb->protocol == bpf_htons(ETH_P_8021AH);

	if (skb->vlan_present) {
		__u32 vid = skb->vlan_tci & VID_MASK;
		bool b_tag = i_tag && skb->vlan_proto == bpf_htons(ETH_P_8021AD);

		return (b_tag ? find(IPL_B_VID, skb->ifindex, vid) : NULL) ?: find(IPL_TAG, skb->ifindex, vid);
	}
	if (i_tag)
		return find(IPL_I_SID, skb->ifindex, word_at(skb, ETH_HLEN) & I_SID_MASK);
	if (skb->protocol == bpf_htons(ETH_P_MPLS_UC))
		return find(IPL_LABEL, skb->ifindex, word_at(skb, ETH_HLEN) >> 12);
	return NULL;
}

// translation returns the entry for a network's frame whose VID must change.
static __always_inline struct entry *translation(struct __sk_buff *skb, enum kind kind)
{
	return skb->vlan_present ? find(kind, skb->ifindex, skb->vlan_tci & VID_MASK) : NULL;
}

// lift_tag moves a tag to the metadata, if a packet socket wrote it into the frame.
static __always_inline long lift_tag(struct __sk_buff *skb)
{
	if (skb->vlan_present || !is_tag(skb->protocol))
		return 0;
	return bpf_skb_vlan_push(skb, bpf_htons(ETH_P_8021Q), 0) ?: bpf_skb_vlan_pop(skb);
}
