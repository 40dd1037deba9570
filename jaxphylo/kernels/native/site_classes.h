// Site repeats (Kobert, Stamatakis & Flouri 2017): sites that agree on all of a clade's tips form a
// class, and share one partial likelihood there.
#pragma once
#include <cstdint>
#include <memory>
#include <unordered_map>
#include <vector>

namespace jaxphylo {

// The classes of one span of sites. They depend on a clade's taxa alone, so good trees share most,
// and they are kept from call to call. What was kept changes no result.
class SiteClasses {
 public:
  struct Pair {
    uint16_t left, right;
  };
  struct Key {
    uint64_t one, other;  // sums of the tips' random numbers
    bool operator==(const Key& key) const { return one == key.one && other == key.other; }
  };
  struct Clade {
    std::vector<uint16_t> of_site, first_site;
    std::vector<Pair> pairs;  // each class as those of its children, when the left one was `left`
    Key left;
  };

  // These lend out the classes of some codes [taxa, stride], and take them back.
  struct GiveBack {
    void operator()(SiteClasses*) const;
  };
  static std::unique_ptr<SiteClasses, GiveBack> of(const uint8_t* codes, int taxa, size_t stride, int sites);

  // Finds the classes of each node of a tree, and returns how many the inner nodes have in all.
  size_t classify(const int32_t* children);

  // A tip's classes are its codes.
  int count(int node) const { return node < taxa_ ? tip_counts_[node] : clade(node).pairs.size(); }
  const Clade& clade(int node) const { return *nodes_[node - taxa_]; }

 private:
  struct Hash {
    size_t operator()(const Key& key) const { return key.one; }
  };
  SiteClasses(const uint8_t* codes, int taxa, size_t stride, int sites, uint64_t digest);
  const uint16_t* of_site(int node, uint16_t* spare) const;
  void number(Clade&, const uint16_t* left, const uint16_t* right, int lefts, int rights) const;
  size_t bytes() const { return codes_.size() + clade_bytes_; }

  const int taxa_, sites_;
  const uint64_t digest_;
  std::vector<uint8_t> codes_;
  std::vector<int> tip_counts_;
  std::vector<Key> keys_;
  std::vector<Clade*> nodes_;
  std::unordered_map<Key, Clade, Hash> clades_;
  size_t clade_bytes_ = 0;
};

}  // namespace jaxphylo
