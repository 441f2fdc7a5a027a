// Stands in for the shim. Its sensors are folders under $SENSORS, named by serial, that hold
// p0.bin and packet.bin. One is unplugged while its folder has no file "plugged".
#include <unistd.h>

#include <cstdint>
#include <cstdio>
#include <cstdlib>
#include <cstring>
#include <filesystem>
#include <fstream>
#include <string>

namespace fs = std::filesystem;

struct Sensor {
  fs::path folder;
  uint32_t frame = 0;
};

static size_t read_file(const fs::path& path, unsigned char* out, size_t size) {
  return std::ifstream(path, std::ios::binary).read(reinterpret_cast<char*>(out), size).gcount();
}

extern "C" {

int k2_abi_version() { return 1; }

int k2_open(const char* serial, void** handle, char* text, size_t text_size) {
  const fs::path root = getenv("SENSORS");
  if (fs::exists(root / "forbidden")) return 2;
  std::string all, chosen;
  int count = 0;
  for (const auto& entry : fs::directory_iterator(root)) {
    if (!fs::exists(entry.path() / "plugged")) continue;
    const std::string name = entry.path().filename();
    all += (count++ ? ", " : "") + name;
    if (name == serial || !*serial) chosen = name;
  }
  snprintf(text, text_size, "%s", all.c_str());
  if (count == 0) return 1;
  if (count > 1 && !*serial) return 3;
  if (chosen.empty()) return 4;
  snprintf(text, text_size, "%s", chosen.c_str());
  *handle = new Sensor{root / chosen};
  return 0;
}

size_t k2_calibration(void* handle, float* intrinsics, unsigned char* p0, size_t p0_size) {
  const float values[] = {365, 366, 255, 205, 0.09f, -0.26f, 0.08f, 0.001f, 0.002f};
  memcpy(intrinsics, values, sizeof values);
  return read_file(static_cast<Sensor*>(handle)->folder / "p0.bin", p0, p0_size);
}

// Every fourth frame is lost, and both counters wrap after a few frames.
size_t k2_read(void* handle, unsigned char* packet, size_t packet_size, uint32_t* ticks,
               uint32_t* sequence, int timeout_ms) {
  Sensor* sensor = static_cast<Sensor*>(handle);
  if (!fs::exists(sensor->folder / "plugged")) return usleep(timeout_ms * 1000), 0;
  const int step = sensor->frame % 4 == 2 ? 2 : 1;
  usleep(100000 * step);
  sensor->frame += step;
  *sequence = sensor->frame - 5;
  *ticks = 800 * *sequence;
  return read_file(sensor->folder / "packet.bin", packet, packet_size);
}

void k2_close(void* handle) { delete static_cast<Sensor*>(handle); }
}
