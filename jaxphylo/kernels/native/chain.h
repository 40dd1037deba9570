// A Markov chain's tree and likelihood. It plans the least work that scores each edit of the tree.
#pragma once

#include "block.h"
#include "slots.h"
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
  Chain(const Call& call, int parts, int32_t* mate, T* lengths, int half_edges, bool cached = true, Scratch<T>* own_space = nullptr)
      : parts(parts), edges{mate, HalfEdges::taxa_of(half_edges)}, mate_(mate), lengths_(lengths), nodes_(edges.taxa - 2), scores_(parts) {
    const int stacks = call.options, stored = cached && stacks ? 1 + stacks : 0;
    const Array* out = call.out + call.results - stored;
    records_ = stored ? out->as<Record>() : nullptr;
    slots_.reset(stored ? out[1].dim(1) : 0, edges.taxa - 2);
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

  // For a tree of only some of the `taxa`: each of its tips' rows in the data.
  void take_rows(const int* rows, int taxa) { rows_ = rows, row_lengths_.resize(taxa), plan_.tip_lengths = row_lengths_.data(); }

  // Call this first. It returns false if the arrays are no tree.
  bool open() {
    for (const Block<T>& block : blocks_)
      if (unsigned(block.part) >= unsigned(parts) || block.sites.states > kMostStates) return false;
    for (int node = 0; node < edges.taxa - 2 && records_; ++node)
      if (records_[node].mates[0] == kRoot) root_ = node;
    if (!find_order()) return false;
    for (int i = order_.size(); i--;) {
      Node& node = node_at(order_[i]);
      node.facing = order_[i];
      node.fresh = records_ && records_[edges.inner(order_[i])] == record_of(order_[i]);
      for (int child : children(order_[i])) node.fresh &= edges.is_tip(child) || node_at(child).fresh;
      if (!slots_.is_short) continue;
      node.tips = tips_below(order_[i]), node.slot = node.fresh ? int(records_[edges.inner(order_[i])].slot) : -1;
      if (node.slot >= 0) slots_.give(node.slot, edges.inner(order_[i])), slots_.use(node.slot, node.tips);
    }
    if (!slots_.is_short) EACH(node, edges.taxa - 2) nodes_[node].slot = node;
    return true;
  }

  // Notes what each message came from, so that the next call can tell which still hold.
  void close() const {
    for (int i = 0; i < edges.taxa - 2 && records_; ++i)
      records_[i] = nodes_[i].fresh ? record_of(nodes_[i].facing) : Record{{i == root_ ? kRoot : T(-1)}, {}, -1};
  }

  void edit(int half_edge, int mate, T length) {
    if (mate_[half_edge] == mate && lengths_[half_edge] == length) return;
    edits_.push_back({half_edge, mate_[half_edge], lengths_[half_edge]});
    mate_[half_edge] = mate, lengths_[half_edge] = length;
  }
  void join(int one, int other, T length) { edit(one, other, length), edit(other, one, length); }
  bool is_edited() const { return !edits_.empty(); }
  bool is_tree() { return find_order(); }

  // The change in the tree's length, or NaN if an edited length is not between the bounds.
  double growth(T least, T most) {
    double sum = 0;
    for (const Edit& edit : edits_) sum += lengths_[edit.half_edge] > least && lengths_[edit.half_edge] < most ? 0 : NAN;
    return sum + change_in([](T length) { return length; });
  }

  // By how much the edits change the sum of a term over the branches' lengths.
  template <class Term>
  double change_in(Term term) {
    double sum = 0;
    for (int i = edits_.size(); i--;) sum += double(term(lengths_[edits_[i].half_edge])) - term(edits_[i].length), exchange(edits_[i]);
    for (Edit& edit : edits_) exchange(edit);
    return sum / 2;
  }

  // Scores the edited tree, from the node of this inner half-edge. The derivatives are by its branch.
  const std::vector<Score>& score(int half_edge, bool with_derivatives = false) {
    mark_changes(edges.inner(half_edge));
    make_plan(half_edge);
    score_parts(blocks_, plan_, with_derivatives, scores_);
    return scores_;
  }

  void write_totals(T* totals) const { EACH(part, parts) write_total(scores_[part].value, totals + 2 * part); }

  // Keeps the edits that were last scored.
  void keep() {
    for (int half_edge : order_)
      if (Node& node = node_at(half_edge); is_changed(half_edge)) node.facing = half_edge, node.fresh = false;
    edits_.clear();
  }

  void undo() {
    for (; !edits_.empty(); edits_.pop_back()) exchange(edits_.back());
  }

  const int parts;
  const HalfEdges edges;

 private:
  static constexpr T kRoot = -2;
  struct Record {
    T mates[2], lengths[3], slot;
    bool operator==(const Record& other) const {
      return mates[0] == other.mates[0] && mates[1] == other.mates[1] && lengths[0] == other.lengths[0] &&
             lengths[1] == other.lengths[1] && lengths[2] == other.lengths[2];
    }
  };
  struct Node {
    int facing = -1;  // its half-edge that leads to the root
    bool fresh = false;  // whether its message is up to date, if it has a slot to hold that
    int slot = -1, tips = 0;
    int64_t changed_in = 0;
    Place place;
  };
  struct Edit {
    int half_edge, mate;
    T length;
  };

  Node& node_at(int half_edge) { return nodes_[edges.inner(half_edge)]; }
  std::array<int, 2> children(int half_edge) const { return {mate_[edges.turn(half_edge)], mate_[edges.turn(edges.turn(half_edge))]}; }
  void exchange(Edit& edit) { std::swap(edit.mate, mate_[edit.half_edge]), std::swap(edit.length, lengths_[edit.half_edge]); }

  bool is_changed(int half_edge) { return !records_ || node_at(half_edge).changed_in == proposal_ || node_at(half_edge).facing != half_edge; }
  int tips_below(int half_edge) {
    int tips = 0;
    for (int child : children(half_edge)) tips += edges.is_tip(child) ? 1 : node_at(child).tips;
    return tips;
  }

  Record record_of(int half_edge) const {
    const int one = children(half_edge)[0], other = children(half_edge)[1];
    return {{T(one), T(other)}, {lengths_[half_edge], lengths_[one], lengths_[other]}, T(nodes_[edges.inner(half_edge)].slot)};
  }

  bool find_order() {
    if (edges.taxa < 3 || !edges.in_range()) return false;
    EACH(half_edge, edges.half_edges()) if (mate_[mate_[half_edge]] != half_edge) return false;
    order_.resize(edges.taxa), stack_.resize(edges.taxa);
    int count = 0;
    EACH(side, 3) count = edges.preorder(mate_[edges.taxa + 3 * root_ + side], order_.data(), count, stack_.data());
    order_.resize(std::max(count, 0));
    return count == edges.taxa - 3;
  }

  // On the tree as it was before the edits, this moves the root, and marks the messages that they alter.
  void mark_changes(int root) {
    for (int i = edits_.size(); i--;) exchange(edits_[i]);
    for (int node = root_ = root, back = -1;; node = edges.inner(back)) {
      const int onward = std::exchange(nodes_[node].facing, back);
      nodes_[node].fresh = false;
      if (onward < 0) break;
      back = mate_[onward];
    }
    ++proposal_;
    for (const Edit& edit : edits_) {
      if (edges.is_tip(edit.half_edge)) continue;
      Node* node = &node_at(edit.half_edge);
      if (node->facing == edit.half_edge && edit.length == lengths_[edit.half_edge]) continue;
      for (; node->facing >= 0 && node->changed_in != proposal_; node = &node_at(mate_[node->facing])) node->changed_in = proposal_;
    }
    for (Edit& edit : edits_) exchange(edit);
  }

  void make_plan(int half_edge) {
    const int ends[3] = {children(half_edge)[0], children(half_edge)[1], mate_[half_edge]};
    order_.clear(), free_.clear(), plan_.steps.clear(), slots_.begin_plan();
    for (stack_.assign(ends, ends + 3); !stack_.empty();) {
      const int at = stack_.back();
      stack_.pop_back();
      if (edges.is_tip(at)) continue;
      if (Node& node = node_at(at); node.slot >= 0 && !is_changed(at)) {
        node.place = {Place::kStored, node.slot};
        if (slots_.is_short) slots_.use(node.slot, node.tips);
        if (node.fresh) continue;
      }
      order_.push_back(at);
      for (int child : children(at)) stack_.push_back(child);
    }

    const auto place_of = [&](int at) {
      if (!edges.is_tip(at)) return node_at(at).place;
      if (rows_) row_lengths_[rows_[at]] = lengths_[at];
      return Place{Place::kTip, rows_ ? rows_[at] : at};
    };
    plan_.temporaries = 0;
    for (int i = order_.size(); i--;) {
      const int at = order_[i];
      const Place from[2] = {place_of(children(at)[0]), place_of(children(at)[1])};
      for (Place place : from)
        if (place.kind == Place::kTemporary) free_.push_back(place.index);
      Node& node = node_at(at);
      const bool lasts = !is_changed(at);
      if (lasts) node.fresh = true;
      if (lasts && slots_.is_short) {
        node.tips = tips_below(at);
        if (node.slot < 0) node.slot = slots_.take(nodes_, edges.inner(at), node.tips);
      }
      if (lasts && node.slot >= 0) {
        node.place = {Place::kStored, node.slot};
      } else {
        if (free_.empty()) free_.push_back(plan_.temporaries++);
        node.place = {Place::kTemporary, free_.back()};
        free_.pop_back();
      }
      plan_.steps.push_back({{from[0], from[1]}, node.place, lengths_[at]});
    }
    EACH(side, 3) plan_.root[side] = place_of(ends[side]);
  }

  int32_t* const mate_;
  T* const lengths_;
  Record* records_;
  const int* rows_ = nullptr;
  std::vector<T> row_lengths_;
  std::vector<Block<T>> blocks_;
  std::vector<Node> nodes_;
  std::vector<Edit> edits_;  // with the values that they replaced
  std::vector<int> order_, stack_, free_;
  std::vector<Score> scores_;
  Plan<T> plan_;
  Slots slots_;
  int root_ = 0;
  int64_t proposal_ = 0;
};

}  // namespace jaxphylo
