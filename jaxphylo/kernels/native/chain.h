// A Markov chain's tree and likelihood. It plans the least work that scores each edit of the tree.
#pragma once

#include "block.h"
#include "topology.h"

namespace jaxphylo {

// Each inner node but one, the root, stores its message towards the root. The root follows the edits,
// so work near the last is cheap. What an edit changes goes to temporaries: a rejection loses nothing.
template <class T>
class Chain {
 public:
  // The call's inputs end with `options` stacks. If `cached`, both they and its results then end
  // with the records and each stack's messages. `mate` and `lengths` are edited in place.
  // Chains that are open at once each need their own space.
  Chain(const Call& call, int parts, int32_t* mate, T* lengths, int slots, bool cached = true, Scratch<T>* own_space = nullptr)
      : parts(parts), wiring{mate, Wiring::taxa_of(slots)}, mate_(mate), lengths_(lengths), nodes_(wiring.taxa - 2), scores_(parts) {
    const int stacks = call.options, stored = cached && stacks ? 1 + stacks : 0;
    const Array* out = call.out + call.results - stored;
    records_ = stored ? out->as<Record>() : nullptr;
    size_t workspace = 0;
    EACH(stack, stacks) {
      const Array* in = call.in + call.inputs - stored - (stacks - stack) * kBlockInputs;
      EACH(block, in->dim(0)) {
        Array own[kBlockInputs], messages = stored ? out[1 + stack].item(block) : Array{};
        EACH(i, kBlockInputs) own[i] = in[i].item(block);
        workspace += blocks_.emplace_back(own, stored ? &messages : nullptr).workspace_size();
      }
    }
    static thread_local Scratch<T> space;
    T* next = (own_space ? *own_space : space).reserve(workspace);
    for (Block<T>& block : blocks_) next = block.take_workspace(next);
    plan_.tip_lengths = lengths;
  }

  // Call this first. It returns false if the arrays are no tree.
  bool open() {
    for (const Block<T>& block : blocks_)
      if (unsigned(block.part) >= unsigned(parts) || block.sites.states > kMostStates || block.sites.categories > kMostCategories)
        return false;
    for (int node = 0; node < wiring.taxa - 2 && records_; ++node)
      if (records_[node].mates[0] == kRoot) root_ = node;
    if (!find_order()) return false;
    for (int i = order_.size(); i--;) {
      Node& node = node_at(order_[i]);
      node.facing = order_[i];
      node.fresh = records_ && records_[wiring.inner(order_[i])] == record_of(order_[i]);
      for (int child : children(order_[i])) node.fresh &= wiring.is_tip(child) || node_at(child).fresh;
    }
    return true;
  }

  // Notes what each message came from, so that the next call can tell which still hold.
  void close() const {
    for (int i = 0; i < wiring.taxa - 2 && records_; ++i)
      records_[i] = nodes_[i].fresh ? record_of(nodes_[i].facing) : Record{{i == root_ ? kRoot : T(-1)}, {}};
  }

  void edit(int slot, int mate, T length) {
    if (mate_[slot] == mate && lengths_[slot] == length) return;
    edits_.push_back({slot, mate_[slot], lengths_[slot]});
    mate_[slot] = mate, lengths_[slot] = length;
  }
  void join(int one, int other, T length) { edit(one, other, length), edit(other, one, length); }
  bool is_edited() const { return !edits_.empty(); }
  bool is_tree() { return find_order(); }

  // The change in the tree's length, or NaN if an edited length is not between the bounds.
  double growth(T least, T most) {
    double sum = 0;
    for (const Edit& edit : edits_) sum += lengths_[edit.slot] > least && lengths_[edit.slot] < most ? 0 : NAN;
    for (int i = edits_.size(); i--;) sum += double(lengths_[edits_[i].slot]) - edits_[i].length, exchange(edits_[i]);
    for (Edit& edit : edits_) exchange(edit);
    return sum / 2;
  }

  // Scores the edited tree, from the node of this inner slot. The derivatives are by its branch.
  const std::vector<Score>& score(int slot, bool with_derivatives = false) {
    mark_changes(wiring.inner(slot));
    make_plan(slot);
    std::fill(scores_.begin(), scores_.end(), Score{});
    for (const Block<T>& block : blocks_) {
      if (!block.sites.count) continue;
      const Score own = score_block(block, plan_, with_derivatives);
      Score& sum = scores_[block.part];
      sum.value += own.value, sum.slope += own.slope, sum.bend += own.bend;
    }
    return scores_;
  }

  // As a whole number and a remainder, which keeps float32 differences accurate.
  void write_totals(T* totals) const {
    EACH(part, parts) {
      const double total = scores_[part].value;
      totals[2 * part] = T(std::nearbyint(total));
      totals[2 * part + 1] = std::isfinite(total) ? T(total - totals[2 * part]) : 0;
    }
  }

  // Keeps the edits that were last scored.
  void keep() {
    for (int slot : order_)
      if (Node& node = node_at(slot); node.place.kind == Place::kTemporary) node.facing = slot, node.fresh = false;
    edits_.clear();
  }

  void undo() {
    for (; !edits_.empty(); edits_.pop_back()) exchange(edits_.back());
  }

  const int parts;
  const Wiring wiring;

 private:
  static constexpr T kRoot = -2;
  struct Record {
    T mates[2], lengths[3];
    bool operator==(const Record& other) const {
      return mates[0] == other.mates[0] && mates[1] == other.mates[1] && lengths[0] == other.lengths[0] &&
             lengths[1] == other.lengths[1] && lengths[2] == other.lengths[2];
    }
  };
  struct Node {
    int facing = -1;  // its slot that leads to the root
    bool fresh = false;
    int64_t changed_in = 0;
    Place place;
  };
  struct Edit {
    int slot, mate;
    T length;
  };

  Node& node_at(int slot) { return nodes_[wiring.inner(slot)]; }
  std::array<int, 2> children(int slot) const { return {mate_[wiring.turn(slot)], mate_[wiring.turn(wiring.turn(slot))]}; }
  void exchange(Edit& edit) { std::swap(edit.mate, mate_[edit.slot]), std::swap(edit.length, lengths_[edit.slot]); }

  Record record_of(int slot) const {
    const int one = children(slot)[0], other = children(slot)[1];
    return {{T(one), T(other)}, {lengths_[slot], lengths_[one], lengths_[other]}};
  }

  bool find_order() {
    if (wiring.taxa < 3 || !wiring.in_range()) return false;
    EACH(slot, wiring.slots()) if (mate_[mate_[slot]] != slot) return false;
    order_.resize(wiring.taxa), stack_.resize(wiring.taxa);
    int count = 0;
    EACH(side, 3) count = wiring.preorder(mate_[wiring.taxa + 3 * root_ + side], order_.data(), count, stack_.data());
    order_.resize(std::max(count, 0));
    return count == wiring.taxa - 3;
  }

  // On the tree as it was before the edits, this moves the root, and marks the messages that they alter.
  void mark_changes(int root) {
    for (int i = edits_.size(); i--;) exchange(edits_[i]);
    for (int node = root_ = root, back = -1;; node = wiring.inner(back)) {
      const int onward = std::exchange(nodes_[node].facing, back);
      nodes_[node].fresh = false;
      if (onward < 0) break;
      back = mate_[onward];
    }
    ++proposal_;
    for (const Edit& edit : edits_) {
      if (wiring.is_tip(edit.slot)) continue;
      Node* node = &node_at(edit.slot);
      if (node->facing == edit.slot && edit.length == lengths_[edit.slot]) continue;
      for (; node->facing >= 0 && node->changed_in != proposal_; node = &node_at(mate_[node->facing])) node->changed_in = proposal_;
    }
    for (Edit& edit : edits_) exchange(edit);
  }

  void make_plan(int slot) {
    const int ends[3] = {children(slot)[0], children(slot)[1], mate_[slot]};
    const auto is_changed = [&](int at) { return !records_ || node_at(at).changed_in == proposal_ || node_at(at).facing != at; };
    order_.clear(), free_.clear(), plan_.steps.clear();
    for (stack_.assign(ends, ends + 3); !stack_.empty();) {
      const int at = stack_.back();
      stack_.pop_back();
      if (wiring.is_tip(at)) continue;
      node_at(at).place = {Place::kStored, wiring.inner(at)};
      if (node_at(at).fresh && !is_changed(at)) continue;
      order_.push_back(at);
      for (int child : children(at)) stack_.push_back(child);
    }

    const auto place_of = [&](int at) { return wiring.is_tip(at) ? Place{Place::kTip, at} : node_at(at).place; };
    plan_.temporaries = 0;
    for (int i = order_.size(); i--;) {
      const int at = order_[i];
      const Place from[2] = {place_of(children(at)[0]), place_of(children(at)[1])};
      for (Place place : from)
        if (place.kind == Place::kTemporary) free_.push_back(place.index);
      Node& node = node_at(at);
      if (is_changed(at)) {
        if (free_.empty()) free_.push_back(plan_.temporaries++);
        node.place = {Place::kTemporary, free_.back()};
        free_.pop_back();
      } else {
        node.fresh = true;
      }
      plan_.steps.push_back({{from[0], from[1]}, node.place, lengths_[at]});
    }
    EACH(side, 3) plan_.root[side] = place_of(ends[side]);
  }

  int32_t* const mate_;
  T* const lengths_;
  Record* records_;
  std::vector<Block<T>> blocks_;
  std::vector<Node> nodes_;
  std::vector<Edit> edits_;  // with the values that they replaced
  std::vector<int> order_, stack_, free_;
  std::vector<Score> scores_;
  Plan<T> plan_;
  int root_ = 0;
  int64_t proposal_ = 0;
};

}  // namespace jaxphylo
