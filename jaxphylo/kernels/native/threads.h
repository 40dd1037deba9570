// Sharing one call's work among cores. No result depends on how many take part.
#pragma once

namespace jaxphylo {

// How many threads a call may use, its own included. It is 1 inside a task.
int thread_count();

void run_tasks(int count, void (*run)(const void*, int), const void* context);

// Calls body(task) for each task, in any order, and returns when all are done.
template <class Body>
void in_parallel(int count, const Body& body) {
  if (count > 1 && thread_count() > 1) return run_tasks(count, [](const void* own, int task) { (*static_cast<const Body*>(own))(task); }, &body);
  for (int task = 0; task < count; ++task) body(task);
}

// While processes share the sites of one tree, this replaces numbers by their sums over them all.
// `check` is the same in all that are at the same step. Otherwise it is null.
extern void (*add_across_processes)(double* numbers, int count, double check);

}  // namespace jaxphylo
