// Scoring all of a chain's sites: on one thread, on several, or with other processes.
#include "block.h"
#include "scratch.h"
#include "threads.h"

namespace jaxphylo {
namespace {

// In multiply-adds. Handing over less takes longer than doing it.
constexpr double kLeastShare = 1e5;
constexpr int kTasksPerThread = 4;

template <class T>
struct Task {
  const Block<T>* block;
  const T* matrices;  // null for a whole block, whose task prepares it too
  int first, last;
  Sums sums;
};

template <class T>
double cost_of(const Block<T>& block, const Plan<T>& plan) {
  const Sites<T>& sites = block.sites;
  return double(sites.count) * sites.categories * sites.states * (sites.states + 2) * (plan.steps.size() + 2);
}

template <class T>
void score_whole(const Block<T>& block, const Plan<T>& plan, bool with_derivatives, Sums& sums) {
  static thread_local Scratch<T> space;
  T* const matrices = space.reserve((plan.steps.size() + 1) * block.matrices_size());
  prepare_block(block, plan, with_derivatives, matrices);
  score_sites(block, plan, with_derivatives, matrices, block.first_site, block.sites.count, sums);
}

// Small blocks are dealt whole, so that one thread alone computes their transition matrices.
template <class T>
void score_on_threads(const std::vector<Block<T>>& blocks, const Plan<T>& plan, bool with_derivatives, double task_cost, Sums* by_part) {
  static thread_local std::vector<Task<T>> own_tasks;
  static thread_local Scratch<T> space;
  std::vector<Task<T>>& tasks = own_tasks;
  const auto pieces_of = [&](const Block<T>& block) { return block.factors ? 1 : int(cost_of(block, plan) / task_cost + 0.5); };
  const auto size_of = [&](const Block<T>& block) { return pieces_of(block) > 1 ? (plan.steps.size() + 1) * block.matrices_size() : 0; };
  size_t size = 0;
  for (const Block<T>& block : blocks) size += size_of(block);
  T* matrices = space.reserve(size);
  tasks.clear();
  for (const Block<T>& block : blocks) {
    if (!size_of(block)) {
      if (block.sites.count) tasks.push_back({&block});
      continue;
    }
    prepare_block(block, plan, with_derivatives, matrices);
    const int count = block.sites.count, unit = std::max(block.chunk * Block<T>::L, grain_of(block.sites.states));
    const int units = (count + unit - 1) / unit, pieces = std::min(pieces_of(block), units);
    EACH(i, pieces) tasks.push_back({&block, matrices, units * i / pieces * unit, std::min(units * (i + 1) / pieces * unit, count)});
    matrices += size_of(block);
  }
  in_parallel(tasks.size(), [&](int i) {
    Task<T>& task = tasks[i];
    Sums sums{};
    if (task.matrices) score_sites(*task.block, plan, with_derivatives, task.matrices, task.first, task.last, sums);
    else score_whole(*task.block, plan, with_derivatives, sums);
    task.sums = sums;
  });
  for (const Task<T>& task : tasks) EACH(order, 3) by_part[task.block->part][order] += task.sums[order];
}

}  // namespace

template <class T>
void score_parts(const std::vector<Block<T>>& blocks, const Plan<T>& plan, bool with_derivatives, std::vector<Score>& scores) {
  static thread_local Scratch<Sums> space;
  const int parts = scores.size(), threads = thread_count();
  Sums* const by_part = space.reserve(parts);
  std::fill_n(by_part, parts, Sums{});
  double cost = 0;
  if (threads > 1)
    for (const Block<T>& block : blocks) cost += cost_of(block, plan);
  if (cost >= 2 * kLeastShare) {
    score_on_threads(blocks, plan, with_derivatives, std::max(cost / (kTasksPerThread * threads), kLeastShare), by_part);
  } else {
    for (const Block<T>& block : blocks)
      if (block.sites.count) score_whole(block, plan, with_derivatives, by_part[block.part]);
  }
  if (add_across_processes) {
    double check = 0;
    EACH(tip, blocks.empty() ? 0 : blocks[0].sites.taxa) check += plan.tip_lengths[tip];
    add_across_processes(by_part[0][0].pieces, parts * sizeof(Sums) / sizeof(double), check);
  }
  EACH(part, parts) scores[part] = {by_part[part][0].total(), by_part[part][1].total(), by_part[part][2].total()};
}

template void score_parts(const std::vector<Block<float>>&, const Plan<float>&, bool, std::vector<Score>&);
template void score_parts(const std::vector<Block<double>>&, const Plan<double>&, bool, std::vector<Score>&);

}  // namespace jaxphylo
