#include "site_classes.h"

#include <mutex>
#include <numeric>

#include "spans.h"

namespace jaxphylo {
namespace {

constexpr size_t kMostBytes = 48 << 20;  // of all that is kept; runtime/layout.py allows for it
constexpr int kMostTrees = 6;            // a span keeps this many trees' worth of clades

// The output function of SplitMix64 (Steele, Lea & Flood 2014).
uint64_t mixed(uint64_t x) {
  x *= 0x9e3779b97f4a7c15;
  x = (x ^ x >> 30) * 0xbf58476d1ce4e5b9, x = (x ^ x >> 27) * 0x94d049bb133111eb;
  return x ^ x >> 31;
}

struct Kept {
  std::mutex mutex;
  std::unordered_multimap<uint64_t, std::unique_ptr<SiteClasses>> idle;
  size_t bytes = 0;
};
Kept& kept = *new Kept;

}  // namespace

SiteClasses::SiteClasses(const uint8_t* codes, int taxa, size_t stride, int sites, uint64_t digest)
    : taxa_(taxa), sites_(sites), digest_(digest), codes_(size_t(taxa) * sites), tip_counts_(taxa), keys_(2 * taxa), nodes_(taxa) {
  EACH(tip, taxa) {
    uint8_t highest = 0, *const own = codes_.data() + size_t(tip) * sites;
    std::memcpy(own, codes + tip * stride, sites);
    EACH(site, sites) highest = std::max(highest, own[site]);
    tip_counts_[tip] = highest + 1, keys_[tip] = {mixed(2 * tip + 1), mixed(2 * tip + 2)};
  }
}

std::unique_ptr<SiteClasses, SiteClasses::GiveBack> SiteClasses::of(const uint8_t* codes, int taxa, size_t stride, int sites) {
  // The digest samples the codes. It only finds a candidate, which is then compared in full.
  uint64_t digest = mixed(uint64_t(taxa) << 32 | sites);
  EACH(i, 256) digest = digest * 31 + codes[size_t(i) * taxa / 256 * stride + i * 7919 % sites];
  std::unique_ptr<SiteClasses> found;
  {
    const std::lock_guard lock(kept.mutex);
    if (const auto at = kept.idle.find(digest); at != kept.idle.end())
      found = std::move(at->second), kept.idle.erase(at), kept.bytes -= found->bytes();
  }
  bool is_same = found && found->taxa_ == taxa && found->sites_ == sites;
  for (int tip = 0; tip < taxa && is_same; ++tip) is_same = !std::memcmp(codes + tip * stride, &found->codes_[size_t(tip) * sites], sites);
  return {is_same ? found.release() : new SiteClasses(codes, taxa, stride, sites, digest), {}};
}

void SiteClasses::GiveBack::operator()(SiteClasses* classes) const {
  const std::lock_guard lock(kept.mutex);
  while (kept.bytes + classes->bytes() > kMostBytes && !kept.idle.empty())
    kept.bytes -= kept.idle.begin()->second->bytes(), kept.idle.erase(kept.idle.begin());
  kept.bytes += classes->bytes(), kept.idle.emplace(classes->digest_, classes);
}

const uint16_t* SiteClasses::of_site(int node, uint16_t* spare) const {
  if (node >= taxa_) return clade(node).of_site.data();
  return std::copy_n(&codes_[size_t(node) * sites_], sites_, spare), spare;
}

// Classes are numbered by their first sites. Where few sites repeat, each is a class of its own.
void SiteClasses::number(Clade& clade, const uint16_t* left, const uint16_t* right, int lefts, int rights) const {
  constexpr int kDirect = 1 << 16, kHashBits = 13;
  static thread_local std::vector<uint16_t> space(kDirect);  // a class plus 1, and all 0 between uses
  uint16_t *const table = space.data(), first_site[kLongestSpan + 1];
  const int sites = sites_, most = sites - sites / 8;
  clade.of_site.resize(sites);
  uint16_t* const of_site = clade.of_site.data();
  int count = 0;
  if (std::max(lefts, rights) > std::max(most, 256)) {
    count = sites;
  } else if (lefts * rights <= kDirect) {
    EACH(site, sites) {
      uint16_t& entry = table[left[site] * rights + right[site]];
      const int is_new = !entry;
      first_site[count] = site, count += is_new;
      of_site[site] = (entry |= count & -is_new) - 1;
    }
    EACH(i, count) table[left[first_site[i]] * rights + right[first_site[i]]] = 0;
  } else {
    uint32_t pairs[kLongestSpan + 1];
    EACH(site, sites) {
      const uint32_t pair = uint32_t(left[site]) << 16 | right[site];
      uint32_t at = pair * 2654435761u >> (32 - kHashBits);
      for (pairs[0] = pair; pairs[table[at]] != pair;) at = (at + 1) % (1 << kHashBits);
      const int is_new = !table[at];
      first_site[count] = site, pairs[count + 1] = pair, count += is_new;
      of_site[site] = (table[at] |= count & -is_new) - 1;
    }
    std::fill_n(table, 1 << kHashBits, 0);
  }
  if (count > most) count = sites, std::iota(of_site, of_site + sites, 0), std::iota(first_site, first_site + sites, 0);
  clade.first_site.assign(first_site, first_site + count), clade.pairs.resize(count);
}

size_t SiteClasses::classify(const int32_t* children) {
  if (clades_.size() > size_t(kMostTrees) * taxa_ || (bytes() > kMostBytes && clades_.size() >= size_t(taxa_))) clades_.clear(), clade_bytes_ = 0;
  size_t total = 0;
  for (int node = taxa_; node < 2 * taxa_ - 1; ++node, children += 2) {
    const Key one = keys_[children[0]], other = keys_[children[1]];
    Clade& own = *(nodes_[node - taxa_] = &clades_[keys_[node] = {one.one + other.one, one.other + other.other}]);
    if (own.pairs.empty() || !(own.left == one)) {
      uint16_t spare[2][kLongestSpan];
      const uint16_t *left = of_site(children[0], spare[0]), *right = of_site(children[1], spare[1]);
      if (own.pairs.empty()) number(own, left, right, count(children[0]), count(children[1])), clade_bytes_ += 200 + 2 * sites_ + 6 * own.pairs.size();
      EACH(i, int(own.pairs.size())) own.pairs[i] = {left[own.first_site[i]], right[own.first_site[i]]};
      own.left = one;
    }
    total += own.pairs.size();
  }
  return total;
}

}  // namespace jaxphylo
