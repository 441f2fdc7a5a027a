// Stands in for libusb under the real libfreenect2; preload it. Its sensors are folders under
// $SENSORS, named by serial, that hold p0.bin, packet.bin, color.jpg and color.bin (26 floats).
// Files in a folder give its state: "plugged", "stalled" (it streams nothing), "wedged" (it answers
// no command), "starved" (no memory for depth transfers), "deaf" (it refuses exposures and LEDs)
// and "fast" (30 Hz). Beside the folders, "forbidden" denies access, and "shuffling" makes a reset
// reverse the order of the sensors. Commands go to "log", and resets to "resets".
#include <fcntl.h>
#include <libusb-1.0/libusb.h>
#include <sys/file.h>
#include <unistd.h>

#include <algorithm>
#include <chrono>
#include <cstring>
#include <deque>
#include <filesystem>
#include <fstream>
#include <map>
#include <mutex>
#include <string>
#include <vector>

namespace fs = std::filesystem;
using Bytes = std::string;
using Clock = std::chrono::steady_clock;

struct libusb_device {
  libusb_context* context;
  fs::path folder;
  bool has(const char* state) const { return fs::exists(folder / state); }
  Bytes read(const char* name) const {
    Bytes bytes(fs::file_size(folder / name), 0);
    std::ifstream(folder / name, std::ios::binary).read(bytes.data(), bytes.size());
    return bytes;
  }
};

struct libusb_device_handle {
  libusb_device* device;
  std::deque<Bytes> replies;
  std::map<int, std::deque<Bytes>> streams;  // by endpoint
  bool gone = false, started = false;
  int claim = -1;
  uint32_t frame = 0;
  Clock::time_point due = Clock::now();
  bool present() { return !(gone |= !device->has("plugged")); }
};

struct libusb_context {
  std::mutex mutex;
  std::deque<libusb_transfer*> pending, cancelled;
  bool reversed = false;
};

constexpr int COLOR = 0x83, DEPTH = 0x84, ISO_BYTES = 0x8400, SUB_IMAGE = 298496, TICKS = 800;

template <typename T>
static Bytes bytes_of(std::initializer_list<T> values) {
  return Bytes(reinterpret_cast<const char*>(values.begin()), values.size() * sizeof(T));
}

static Bytes reply(libusb_device* device, const uint32_t* command) {
  const uint32_t kind = command[3], page = kind == 0x22 ? command[5] : 0;
  Bytes bytes;
  if (kind == 0x16) bytes = bytes_of<uint32_t>({1});
  if (page == 1) {
    for (char digit : device->folder.filename().string()) bytes += {digit, 0};
  }
  if (page == 2) return device->read("p0.bin");
  if (page == 3) bytes = bytes_of<float>({365, 366, 0, 255, 205, 0.09f, -0.26f, 0.001f, 0.002f, 0.08f});
  if (page == 4) bytes = "\1" + device->read("color.bin").substr(4);  // one focal length
  bytes.resize(std::min<uint32_t>(command[2], 20000));
  return bytes;
}

static void cut_up(const Bytes& bytes, size_t size, std::deque<Bytes>& pieces) {
  for (size_t at = 0; at < bytes.size(); at += size) pieces.push_back(bytes.substr(at, size));
}

// Ten or thirty frames a second, with the colour stamped as a real sensor's is.
static void expose(libusb_device_handle& handle) {
  const uint32_t step = handle.device->has("fast") ? TICKS / 3 + 1 : TICKS;
  const uint32_t frame = ++handle.frame, ticks = step * frame;
  const Bytes packet = handle.device->read("packet.bin"), jpeg = handle.device->read("color.jpg");
  handle.streams.clear();
  for (uint32_t part = 0; part < 10; ++part) {
    const Bytes footer = bytes_of<uint32_t>({0, 0, ticks, frame, part, SUB_IMAGE}) + Bytes(128, 0);
    cut_up(packet.substr(part * SUB_IMAGE, SUB_IMAGE) + footer, ISO_BYTES, handle.streams[DEPTH]);
  }
  const uint32_t size = 8 + jpeg.size() + 56, sequence = frame + 1000, stamp = ticks - 267 - 87;
  const Bytes footer = bytes_of<uint32_t>({0x39393939, sequence, 0, 0, 0, stamp, 0, 0, 0x42424242, size, 0, 0, 0, 0});
  cut_up(bytes_of<uint32_t>({sequence, 0x42424242}) + jpeg + footer, 0x4000, handle.streams[COLOR]);
  const std::chrono::microseconds period(125 * step);
  handle.due = std::max(handle.due + period, Clock::now() + period / 2);
}

// Returns whether the transfer is done.
static bool fill(libusb_transfer* transfer) {
  libusb_device_handle& handle = *transfer->dev_handle;
  if (handle.gone) return transfer->status = LIBUSB_TRANSFER_NO_DEVICE, true;
  std::deque<Bytes>& pieces = handle.streams[transfer->endpoint];
  if (pieces.empty()) return false;
  auto take = [&](unsigned char* into) {
    if (pieces.empty()) return size_t(0);
    const size_t size = pieces.front().copy(reinterpret_cast<char*>(into), ISO_BYTES);
    return pieces.pop_front(), size;
  };
  transfer->status = LIBUSB_TRANSFER_COMPLETED;
  if (transfer->endpoint == COLOR) transfer->actual_length = take(transfer->buffer);
  for (int i = 0; i < transfer->num_iso_packets; ++i) {
    transfer->iso_packet_desc[i].status = LIBUSB_TRANSFER_COMPLETED;
    transfer->iso_packet_desc[i].actual_length = take(transfer->buffer + i * ISO_BYTES);
  }
  return true;
}

static int status(libusb_device_handle* handle) { return handle->present() ? 0 : LIBUSB_ERROR_NO_DEVICE; }

extern "C" {

int libusb_init(libusb_context** context) { return *context = new libusb_context, 0; }
void libusb_exit(libusb_context*) {}

ssize_t libusb_get_device_list(libusb_context* context, libusb_device*** list) {
  auto* found = new std::vector<libusb_device*>;
  for (const auto& entry : fs::directory_iterator(getenv("SENSORS"))) {
    if (fs::exists(entry.path() / "plugged")) found->push_back(new libusb_device{context, entry});
  }
  std::sort(found->begin(), found->end(), [&](libusb_device* a, libusb_device* b) {
    return context->reversed ? b->folder < a->folder : a->folder < b->folder;
  });
  return *list = found->data(), found->size();
}

int libusb_get_device_descriptor(libusb_device*, libusb_device_descriptor* descriptor) {
  *descriptor = {};
  descriptor->idVendor = 0x045e, descriptor->idProduct = 0x02c4;
  return 0;
}

int libusb_open(libusb_device* device, libusb_device_handle** handle) {
  if (fs::exists(device->folder.parent_path() / "forbidden")) return LIBUSB_ERROR_ACCESS;
  return *handle = new libusb_device_handle{device}, 0;
}

int libusb_get_string_descriptor_ascii(libusb_device_handle* handle, uint8_t, unsigned char* text, int size) {
  return handle->device->folder.filename().string().copy(reinterpret_cast<char*>(text), size);
}

int libusb_get_config_descriptor_by_value(libusb_device*, uint8_t, libusb_config_descriptor** out) {
  static libusb_endpoint_descriptor endpoint;
  static libusb_interface_descriptor settings[2];
  static libusb_interface interface{settings, 2};
  static libusb_config_descriptor config;
  endpoint.bEndpointAddress = DEPTH, endpoint.bmAttributes = LIBUSB_TRANSFER_TYPE_ISOCHRONOUS;
  settings[1].bNumEndpoints = 1, settings[1].endpoint = &endpoint;
  config.bNumInterfaces = 1, config.interface = &interface;
  return *out = &config, 0;
}

int libusb_get_ss_endpoint_companion_descriptor(libusb_context*, const libusb_endpoint_descriptor*,
                                                libusb_ss_endpoint_companion_descriptor** out) {
  static libusb_ss_endpoint_companion_descriptor companion{0, 0, 0, 0, ISO_BYTES};
  return *out = &companion, 0;
}

int libusb_bulk_transfer(libusb_device_handle* handle, unsigned char endpoint, unsigned char* data,
                         int size, int* done, unsigned) {
  while (handle->device->has("wedged")) usleep(10000);
  if (!handle->present()) return *done = 0, LIBUSB_ERROR_NO_DEVICE;
  if (endpoint & LIBUSB_ENDPOINT_IN) {
    *done = handle->replies.front().copy(reinterpret_cast<char*>(data), size);
    return handle->replies.pop_front(), 0;
  }
  const uint32_t* command = reinterpret_cast<uint32_t*>(data);
  std::ofstream log(handle->device->folder / "log", std::ios::app);
  if (command[3] == 0x2b) log << ((handle->started = command[5]) ? "start\n" : "stop\n");
  // The library itself sets an LED to level 100 as it starts and stops.
  const bool lights = command[3] == 0x4b && command[6] && command[6] != 0x640064;
  const bool adjusts = command[3] == 0x3e || lights;
  if (adjusts && (!handle->started || handle->device->has("deaf"))) return *done = 0, LIBUSB_ERROR_TIMEOUT;
  if (lights) log << "led " << (command[5] & 1) << " " << (command[6] & 0xffff) << "\n";
  if (command[3] == 0x3e) log << "color " << reinterpret_cast<const float&>(command[8]) << "\n";
  if (command[2]) handle->replies.push_back(reply(handle->device, command));
  handle->replies.push_back(bytes_of<uint32_t>({0x0a6fe000, command[1], 0, 0}));
  return *done = size, 0;
}

libusb_transfer* libusb_alloc_transfer(int packets) {
  const size_t size = sizeof(libusb_transfer) + packets * sizeof(libusb_iso_packet_descriptor);
  return static_cast<libusb_transfer*>(calloc(1, size));
}

int libusb_submit_transfer(libusb_transfer* transfer) {
  libusb_context& context = *transfer->dev_handle->device->context;
  std::lock_guard lock(context.mutex);
  if (transfer->dev_handle->gone) return LIBUSB_ERROR_NO_DEVICE;
  if (transfer->endpoint == DEPTH && transfer->dev_handle->device->has("starved")) return LIBUSB_ERROR_NO_MEM;
  return context.pending.push_back(transfer), 0;
}

int libusb_cancel_transfer(libusb_transfer* transfer) {
  libusb_context& context = *transfer->dev_handle->device->context;
  std::lock_guard lock(context.mutex);
  const auto found = std::find(context.pending.begin(), context.pending.end(), transfer);
  if (found == context.pending.end()) return LIBUSB_ERROR_NOT_FOUND;
  transfer->status = LIBUSB_TRANSFER_CANCELLED;
  return context.pending.erase(found), context.cancelled.push_back(transfer), 0;
}

int libusb_handle_events_timeout_completed(libusb_context* context, timeval*, int*) {
  std::deque<libusb_transfer*> done, waiting;
  {
    std::lock_guard lock(context->mutex);
    done.swap(context->cancelled);
    if (!context->pending.empty()) {
      libusb_device_handle& handle = *context->pending.front()->dev_handle;
      if (Clock::now() > handle.due && handle.present() && !handle.device->has("stalled")) expose(handle);
    }
    for (libusb_transfer* each : context->pending) (fill(each) ? done : waiting).push_back(each);
    context->pending.swap(waiting);
  }
  for (libusb_transfer* each : done) each->callback(each);
  if (done.empty()) usleep(3000);
  return 0;
}

int libusb_get_configuration(libusb_device_handle* handle, int* value) { return *value = 1, status(handle); }
int libusb_claim_interface(libusb_device_handle* handle, int) {
  if (handle->claim < 0) handle->claim = open((handle->device->folder / "plugged").c_str(), O_RDONLY | O_CLOEXEC);
  return !handle->present() || !flock(handle->claim, LOCK_EX | LOCK_NB) ? status(handle) : LIBUSB_ERROR_BUSY;
}
int libusb_release_interface(libusb_device_handle* handle, int) {
  if (handle->claim >= 0) close(handle->claim);
  return handle->claim = -1, status(handle);
}
int libusb_reset_device(libusb_device_handle* handle) {
  std::ofstream(handle->device->folder / "resets", std::ios::app) << "reset\n";
  if (!handle->device->has("../shuffling")) return status(handle);
  return handle->device->context->reversed = true, LIBUSB_ERROR_NOT_FOUND;
}
int libusb_set_interface_alt_setting(libusb_device_handle* handle, int, int) { return status(handle); }
int libusb_control_transfer(libusb_device_handle* handle, uint8_t, uint8_t, uint16_t, uint16_t,
                            unsigned char*, uint16_t, unsigned) {
  return status(handle);
}
libusb_device* libusb_get_device(libusb_device_handle* handle) { return handle->device; }
libusb_device* libusb_ref_device(libusb_device* device) { return device; }
uint8_t libusb_get_bus_number(libusb_device*) { return 1; }
uint8_t libusb_get_device_address(libusb_device*) { return 1; }
void libusb_free_transfer(libusb_transfer* transfer) { free(transfer); }
void libusb_unref_device(libusb_device*) {}
void libusb_close(libusb_device_handle* handle) { libusb_release_interface(handle, 0); }
void libusb_free_device_list(libusb_device**, int) {}
void libusb_free_config_descriptor(libusb_config_descriptor*) {}
void libusb_free_ss_endpoint_companion_descriptor(libusb_ss_endpoint_companion_descriptor*) {}
}
