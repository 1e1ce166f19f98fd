// Notes that the programs leave for each other in a packet's control block.
#pragma once

#include "packet.h"

// Clones that we send to our own programs carry one of these.
#define NOTE_MAGIC 0x436f7070
enum note {
	FOR_LISTENERS = 0x6c737472, // to the ingress of an outgoing port
	FROM_LINK = 0x6c696e6b,     // to the egress of a link with no header
	FROM_SENDER = 0x73656e64,   // likewise, and a local program sent it
	TO_TRANSLATE = 0x786c6174,  // to the egress of the link that it came by; see translate.h
};

static __always_inline long clone_with_note(struct __sk_buff *skb, __u32 ifindex, __u64 flags, enum note note)
{
	__u32 stamp = skb->cb[4];

	skb->cb[3] = NOTE_MAGIC;
	skb->cb[4] = note;
	long err = bpf_clone_redirect(skb, ifindex, flags);
	skb->cb[3] = 0;
	skb->cb[4] = stamp;
	return err;
}

static __always_inline bool has_note(struct __sk_buff *skb, enum note note)
{
	return skb->cb[3] == NOTE_MAGIC && skb->cb[4] == note;
}

static __always_inline bool take_note(struct __sk_buff *skb, enum note note)
{
	if (!has_note(skb, note))
		return false;
	skb->cb[3] = 0;
	return true;
}

// A stamp says that an outbound packet has been routed. Its copies have it too, and it lasts
// down to the devices below a port. It depends on the channel, so it does not hold for the
// packet that a tunnel wraps round this one. A tunnel clears only the words before it.
static __always_inline __u32 stamp_of(const struct packet *p)
{
	const __u32 *words = (const __u32 *)&p->channel;
	__u32 stamp = NOTE_MAGIC;

	for (int i = 0; i < ADDRESSES_LEN / sizeof(*words); i++)
		stamp = stamp * 31 + words[i];
	return stamp | 1;
}

// stamp reports whether the packet lacked its own.
static __always_inline bool stamp(const struct packet *p)
{
	__u32 old = p->frame->cb[4], own = stamp_of(p);

	p->frame->cb[4] = own;
	return old != own;
}

// is_wrapped tells, of a packet from the daemon's socket, whether it is a tunnel's by now.
static __always_inline bool is_wrapped(const struct packet *p)
{
	return p->frame->cb[4] && p->frame->cb[4] != stamp_of(p);
}
