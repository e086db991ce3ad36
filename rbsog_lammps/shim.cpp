// rbsog's way into LAMMPS. It holds what must subclass or read LAMMPS, and no physics.
#include "planner.h"

#include "command.h"
#include "input.h"
#include "library.h"

namespace rbsog {

// LAMMPS's own creators, which ours wrap.
std::map<std::string, Input::CommandCreator> commands;
std::map<std::string, Modify::FixCreator> fixes;
std::map<std::string, Modify::ComputeCreator> computes;

// Whether these look inside the pair style depends on their arguments, which LAMMPS does not keep.
template <auto &creators, char kind> auto *create_noted(LAMMPS *lmp, int count, char **words) {
  std::string &noted = links.at(lmp).words[fmt::format("{}_{}", kind, words[0])] = "";
  for (int n = 3; n < count; n++) noted += fmt::format("{} ", words[n]);
  return creators.at(words[2])(lmp, count, words);
}

void add_styles(LAMMPS *lmp) {
  auto &fix_map = *lmp->modify->fix_map;
  auto &compute_map = *lmp->modify->compute_map;
  links.at(lmp).words.clear();
  fix_map["rbsog"] = [](LAMMPS *owner, int count, char **words) -> Fix * {
    return new Planner(owner, count, words);
  };
  for (auto name : {"adapt", "adapt/fep"})
    if (fix_map.count(name)) fixes[name] = std::exchange(fix_map[name], create_noted<fixes, 'f'>);
  for (auto name : {"pe", "pe/atom", "pressure", "stress/atom", "centroid/stress/atom"})
    computes[name] = std::exchange(compute_map[name], create_noted<computes, 'c'>);
}

void add_fix(LAMMPS *lmp) {
  if (!lmp->modify->fix_map->count("rbsog")) add_styles(lmp);
  if (lmp->domain->box_exist && lmp->modify->get_fix_by_style("^rbsog").empty())
    lmp->modify->add_fix("rbsog all rbsog");
}

// Put our solver in place, or give way to LAMMPS's.
void choose_solver(LAMMPS *lmp) {
  KSpace *&solver = lmp->force->kspace;
  if (!solver) return;
  auto *ours = dynamic_cast<Solver *>(solver);
  if (bool served = obstacle(lmp).empty(); served && !ours) {
    solver = new Solver(lmp, solver);
  } else if (!served && ours) {
    solver = ours->hand_back();
    delete ours;
  }
}

// `clear` makes every table of styles anew but that of the commands, which has all that create a
// box or compute forces. So we attach ourselves from there.
struct Attended : Command {
  std::unique_ptr<Command> own;
  explicit Attended(LAMMPS *lmp) : Command(lmp), own(commands.at(input->command)(lmp)) {}
  void command(int count, char **words) override {
    add_fix(lmp);
    choose_solver(lmp);
    own->command(count, words);
    add_fix(lmp);
  }
};

// With other headers than the library's, the values that its constructors set are not where we look.
template <class Base> struct Roomy : Base {
  using Base::Base;
  char room[4096];
};

struct SolverProbe : Roomy<KSpace> {
  using Roomy::Roomy;
  void init() override {}
  void setup() override {}
  void compute(int, int) override {}
  bool sound() const { return order == 5 && splittol == 1e-6 && minorder == 2; }
};

struct PairProbe : Roomy<Pair> {
  using Roomy::Roomy;
  void compute(int, int) override {}
  void settings(int, char **) override {}
  void coeff(int, char **) override {}
  bool sound() const { return ncoultablebits == 12 && tabinner == std::sqrt(2.0); }
};

}  // namespace rbsog

using namespace rbsog;

extern "C" {

bool rbsog_fits(LAMMPS *lmp) {
  const auto at = [&](const char *name, const void *place) {
    return lammps_extract_global(lmp, name) == place;
  };
  return lmp->num_ver == lammps_version(lmp) && at("ntimestep", &lmp->update->ntimestep) &&
         at("special_coul", lmp->force->special_coul) && at("boxlo", lmp->domain->boxlo) &&
         at("nghost", &lmp->atom->nghost) && at("q_flag", &lmp->atom->q_flag) &&
         SolverProbe(lmp).sound() && PairProbe(lmp).sound();
}

// False if this instance has a link already.
bool rbsog_install(LAMMPS *lmp, Step *step, void (*callback)(), bool strict, double tolerance) {
  const Input::CommandCreator attended = [](LAMMPS *owner) -> Command * {
    return new Attended(owner);
  };
  if (lmp->input->command_map->at("run") == attended) return false;
  links[lmp] = Link{step, callback, strict, tolerance};
  for (auto &[name, creator] : *lmp->input->command_map)
    if (std::islower(name[0]) && !utils::strmatch(name, "/kk"))  // those called by their own name
      commands[name] = std::exchange(creator, attended);
  try {
    add_fix(lmp);
  } catch (const LAMMPSException &) {  // the next command meets it again, and can report it
  }
  return true;
}

// A pair style's energies between uncharged atoms, by their types and squared distances.
void rbsog_energies(LAMMPS *lmp, int index, int64_t count, const int *first, const int *second,
                    const double *squares, double *energies) {
  Pair *style = links.at(lmp).styles[index];
  double uncharged = 0, force;
  double *charges = std::exchange(lmp->atom->q, &uncharged);
  for (int64_t n = 0; n < count; n++) {
    int a = first[n], b = second[n];
    bool within = squares[n] < style->cutsq[a][b];
    energies[n] = within ? style->single(0, 0, a, b, squares[n], 1, 1, force) : 0;
  }
  lmp->atom->q = charges;
}

void rbsog_take_over(LAMMPS *lmp, int index) {
  Link &link = links.at(lmp);
  link.idle.push_back(link.styles[index]);
}

void rbsog_log(LAMMPS *lmp, const char *line) {
  if (lmp->comm->me == 0) utils::logmesg(lmp, std::string(line) + "\n");
}

}
