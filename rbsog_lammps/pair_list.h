// A half neighbor list of chosen pairs, in LAMMPS's format. LAMMPS's own lists cannot hold the pairs
// that it excludes, and a hybrid filters each part's from a list of all pairs.
#pragma once

#include "link.h"

#include "neigh_list.h"


namespace rbsog {

// A square table by pair of the engine's types, which count from 1.
struct PairTable {
  int size = 0;
  std::vector<double> values;
  double operator()(int a, int b) const { return values[a * size + b]; }
};

// Some atoms, sorted into bins that are at least half of `reach` wide.
class Bins {
 public:
  Bins(double **x, const std::vector<int> &atoms, double reach) : reach(reach) {
    double volume = 1;
    for (int axis = 0; axis < 3 && !atoms.empty(); axis++) {
      low[axis] = high[axis] = x[atoms[0]][axis];
      for (int i : atoms) {
        low[axis] = std::min(low[axis], x[i][axis]);
        high[axis] = std::max(high[axis], x[i][axis]);
      }
      volume *= high[axis] - low[axis] + reach;
    }
    width = std::max(reach / 2, std::cbrt(volume / (atoms.size() + 1)));
    for (int axis = 0; axis < 3; axis++) shape[axis] = int((high[axis] - low[axis]) / width) + 1;

    const auto bin_of = [&](int i) { return index(along(0, x[i][0]), along(1, x[i][1]), along(2, x[i][2])); };
    starts.assign(shape[0] * shape[1] * shape[2] + 1, 0);
    for (int i : atoms) starts[bin_of(i)]++;
    for (size_t n = 1; n < starts.size(); n++) starts[n] += starts[n - 1];
    sorted.resize(atoms.size());
    for (int i : atoms) sorted[--starts[bin_of(i)]] = {x[i][0], x[i][1], x[i][2], i};
  }

  // Call `visit(j, r^2)` for each atom within reach of this point.
  template <class Visit> void around(const double *point, Visit visit) const {
    int first[3], last[3];
    for (int axis = 0; axis < 3; axis++) {
      if (point[axis] + reach < low[axis] || point[axis] - reach > high[axis]) return;
      first[axis] = along(axis, point[axis] - reach), last[axis] = along(axis, point[axis] + reach);
    }
    for (int z = first[2]; z <= last[2]; z++)
      for (int y = first[1]; y <= last[1]; y++)
        for (int n = starts[index(first[0], y, z)]; n < starts[index(last[0], y, z) + 1]; n++) {
          const Entry &other = sorted[n];
          double dx = other.x - point[0], dy = other.y - point[1], dz = other.z - point[2];
          if (double r2 = dx * dx + dy * dy + dz * dz; r2 < reach * reach) visit(other.atom, r2);
        }
  }

 private:
  struct Entry {
    double x, y, z;
    int atom;
  };
  double reach, width, low[3] = {}, high[3] = {};
  int shape[3];
  std::vector<int> starts;
  std::vector<Entry> sorted;

  int along(int axis, double x) const {
    return int(std::clamp((x - low[axis]) / width, 0.0, shape[axis] - 1.0));
  }
  int index(int x, int y, int z) const { return (z * shape[1] + y) * shape[0] + x; }
};

// The pairs within the `reaches` of their types, and their 1-2, 1-3 and 1-4 pairs at any distance.
class PairList : protected Pointers {
 public:
  // Without `newton`, a pair with a ghost is listed on both sides.
  PairList(LAMMPS *lmp, PairTable reaches, bool newton) :
      Pointers(lmp), reaches(std::move(reaches)), newton(newton), list(lmp) {
    list.copymode = 1;  // its arrays are ours
    for (int a = 0; a < this->reaches.size; a++) {
      auto row = this->reaches.values.begin() + a * this->reaches.size;
      longest.push_back(*std::max_element(row, row + this->reaches.size));
    }
  }

  bool involves(int type) const { return longest[type] > 0; }

  // LAMMPS has renewed its ghosts, and may have sorted its atoms.
  void expire() { expired = true; }

  // The list for the present positions, pruned from one with LAMMPS's skin.
  NeighList *current(const int *types) {
    if (expired) search(types);
    expired = false;
    double **x = atom->x;
    pruned.resize(found.size() + 1);
    counts.resize(atom->nlocal);
    firsts.resize(atom->nlocal);
    int *next = pruned.data();
    for (size_t row = 0; row < rows.size(); row++) {
      const int i = rows[row];
      firsts[i] = next;
      for (size_t n = ends[row]; n < ends[row + 1]; n++) {
        const int j = (*next = found[n]) & NEIGHMASK;
        const double reach = reaches(types[i], types[j]);
        next += (j != found[n]) | (square_distance(x[i], x[j]) < reach * reach);
      }
      counts[i] = next - firsts[i];
    }
    list.inum = rows.size();
    list.ilist = rows.data();
    list.numneigh = counts.data();
    list.firstneigh = firsts.data();
    return &list;
  }

 private:
  PairTable reaches;
  std::vector<double> longest;  // for each type
  bool newton, expired = true;
  std::vector<int> rows, found, pruned, counts;
  std::vector<size_t> ends;
  std::vector<int *> firsts;
  NeighList list;

  static double square_distance(const double *a, const double *b) {
    return (a[0] - b[0]) * (a[0] - b[0]) + (a[1] - b[1]) * (a[1] - b[1]) + (a[2] - b[2]) * (a[2] - b[2]);
  }

  // Each pair has an atom of a rare type, such as a solute's. The other atoms search only those.
  std::vector<char> rare_types(const int *types) const {
    std::vector<int> count(reaches.size);
    for (int i = 0; i < atom->nlocal + atom->nghost; i++) count[types[i]]++;
    std::vector<char> rare(reaches.size);
    for (int a = 0; a < reaches.size; a++)
      for (int b = 0; b < reaches.size; b++) rare[a] |= reaches(a, b) > 0 && count[a] <= count[b];
    return rare;
  }

  void search(const int *types) {
    const std::vector<char> rare = rare_types(types);
    std::vector<int> members[2];
    for (int i = 0; i < atom->nlocal + atom->nghost; i++)
      if (involves(types[i])) members[int(rare[types[i]])].push_back(i);
    const double skin = neighbor->skin, reach = *std::max_element(longest.begin(), longest.end());
    const Bins common(atom->x, members[0], reach + skin), few(atom->x, members[1], reach + skin);

    rows.clear(), found.clear(), ends.assign(1, 0);
    for (int i = 0; i < atom->nlocal; i++) {
      if (!involves(types[i])) continue;
      const auto listed = [&](int j) { return reaches(types[i], types[j]) > 0 && owns(i, j); };
      const auto near = [&](int j, double r2) { return r2 < std::pow(reaches(types[i], types[j]) + skin, 2); };
      const auto add = [&](int j, double r2) {
        if (listed(j) && near(j, r2)) found.push_back(with_special_bits(i, j));
      };
      few.around(atom->x[i], add);
      if (rare[types[i]]) common.around(atom->x[i], add);
      for (int n = 0; atom->molecular && n < atom->nspecial[i][2]; n++) {
        const int j = domain->closest_image(i, atom->map(atom->special[i][n]));
        if (j >= 0 && listed(j) && !near(j, square_distance(atom->x[i], atom->x[j])))
          found.push_back(with_special_bits(i, j));
      }
      rows.push_back(i), ends.push_back(found.size());
    }
  }

  // Whether the pair goes in the row of the owned atom i, and not in that of j or of j's owner.
  bool owns(int i, int j) const {
    if (j < atom->nlocal) return i < j;
    if (!newton) return true;
    const tagint first = atom->tag[i], second = atom->tag[j];
    if (first != second) return (first < second) == bool((first ^ second) & 1);
    for (int axis = 2; axis >= 0; axis--)  // an atom and its own image
      if (double apart = atom->x[j][axis] - atom->x[i][axis]; std::abs(apart) > 1e-6 * domain->prd[axis])
        return apart > 0;
    return false;
  }

  // As in LAMMPS, only the nearest image of a partner is special.
  int with_special_bits(int i, int j) const {
    if (!atom->molecular) return j;
    const int *last = atom->nspecial[i];
    const int n = std::find(atom->special[i], atom->special[i] + last[2], atom->tag[j]) - atom->special[i];
    const double *a = atom->x[i], *b = atom->x[j];
    if (n == last[2] || domain->minimum_image_check(a[0] - b[0], a[1] - b[1], a[2] - b[2])) return j;
    return j ^ (1 + (n >= last[0]) + (n >= last[1])) << SBBITS;
  }
};

}  // namespace rbsog
